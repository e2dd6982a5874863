"""One reader for each file format. `detect.py` lists them."""

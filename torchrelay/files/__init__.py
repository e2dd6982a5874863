"""Reading channels from files, and writing designs to files.

`load.py` goes through these steps:

1. `formats.py` opens a file as `variables.py` describes it, with `matlab.py`, `hdf5.py` or `text.py` if need be.
2. `names.py` finds the variable of each hop.
3. `choice.py` chooses what the axes mean, from the shapes alone. `base_station.py` adds downlinks and uplinks.
4. `layout.py` reads the values in that order.
"""

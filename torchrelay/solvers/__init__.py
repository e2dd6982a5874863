"""The methods that find a design. They know no file and no Hydra."""

"""Two versions of gpuint side by side, with no peers: `python -m bench compare --help`."""

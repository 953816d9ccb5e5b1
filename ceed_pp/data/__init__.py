"""Files and bundled cases in, pandapower nets out."""

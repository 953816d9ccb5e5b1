"""MATPOWER cases: their MATLAB text, their matrices, and the pandapower net that equals them."""

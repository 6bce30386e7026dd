"""One view of any array, with named axes and spacing, and the tiles that cover it."""

"""The motion of a tree of links, as short definitions of a problem file."""

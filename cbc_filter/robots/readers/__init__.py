"""From each file format to a `Robot`, as its simulator understands the file."""

"""From a file or from Python objects to plain tables, and from those to their meaning."""

"""Balls that cover the links, and which of them must be kept from the floor and from each other."""

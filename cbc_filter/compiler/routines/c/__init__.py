"""Linked routines as C99, with the operations of their machine code in the same order.

`operations` spells each LLVM operation, `lowering` turns a function into steps on single numbers, `function` gives
those their variables, and `source` joins the functions. All memory is an array of one union of a double and an int64,
so records that mix the two break no rule of aliasing.
"""

"""The language of expressions and inequalities: from text to SymPy, with no code evaluated."""

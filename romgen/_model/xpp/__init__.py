"""The XPPAUT reader.

Text goes through `lines` to statements, through `declarations` and `parser` to trees, and through
`formulas` to expressions. `reader` joins these steps.
"""

"""A Functional Mock-up Unit as a full model: FMI 2 or 3, for Model Exchange.

`archive` unpacks the file, `variables` reads its model description, and `binary` calls its native
code. `function` makes F(x, u) of those calls, `checks` tests that it is an autonomous ODE, and
`equations` adds its derivatives. `reader` applies the user's choices.
"""

"""From a file's `Description` and the user's choices to equations.

`choices` holds what the user chose. `quantities` works out what each quantity then is, `checks`
refuses what is not an autonomous ODE, and `assembly` writes the equations.
"""

from romgen._model.to_equations.choices import Choices

__all__ = ["Choices"]

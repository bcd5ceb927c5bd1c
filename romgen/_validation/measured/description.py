"""What measured runs say about a surrogate, in words."""

from romgen._validation.description import facts, worst_outputs
from surrogates import Surrogate


def _eigenvalue(value: complex, error: complex) -> str:
    real = f"{value.real:.4g} (± {error.real:.1g})"
    return f"{real} at the frequency {value.imag:.4g} (± {error.imag:.1g})" if value.imag else real


def measured_facts(surrogate: Surrogate) -> dict[str, str]:
    """`facts`, and of an identified surrogate its linear rival, the noise and the eigenvalues."""
    found = surrogate.identification
    if found is None:
        return facts(surrogate)
    eigenvalues = map(_eigenvalue, found["eigenvalues"], found["uncertainties"])
    return facts(surrogate) | {
        "Best linear model": worst_outputs(found["linear_errors"]),
        "Noise": worst_outputs(found["noise"]),
        "Eigenvalues": "; ".join(eigenvalues),
    }

"""Why an integration stopped early."""

from surrogates import RomgenError


class IntegrationError(RomgenError):
    """The solver did not reach the end. It is always one of the two kinds below."""


class DivergenceError(IntegrationError):
    """No step can be taken: the solution blows up or leaves the equations' domain."""

    def __str__(self) -> str:
        return (
            "The full model could not be integrated: its solution grows without bound or reaches "
            "a state where the equations give NaN. Use a smaller input or another starting state."
        )


class WorkLimitError(IntegrationError):
    """The solver was still advancing when it was stopped. That says nothing of divergence."""

    def __str__(self) -> str:
        return (
            "The full model could not be integrated within the solver's step limit: its solution "
            "changes very quickly, or keeps crossing a jump in its equations. Use a shorter run "
            "or more closely spaced times, or smooth the jump."
        )

"""The inputs, outputs and values that the user chose for a file's model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from romgen._model.definition import Definition
from romgen._model.description import Description
from romgen._model.to_equations.assembly import assemble_definition
from romgen._model.to_equations.quantities import Quantities


@dataclass(frozen=True)
class Choices:
    """A description with the user's choices. The inputs and outputs are in the user's spelling."""

    description: Description
    ignore_events: bool = False
    inputs: Sequence[str] = ()
    outputs: Sequence[str] | None = None
    overrides: Mapping[str, float] = field(default_factory=dict)

    def definition(
        self,
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        parameters: Mapping[str, float],
    ) -> Definition:
        """The model after these further choices; None leaves one as it is."""
        keys = self.description.keys(list(parameters), "parameter")
        overrides = dict(zip(keys, parameters.values(), strict=True))
        choices = replace(
            self,
            inputs=self.inputs if inputs is None else list(inputs),
            outputs=self.outputs if outputs is None else list(outputs),
            overrides={**self.overrides, **overrides},
        )
        quantities = Quantities(self.description, choices.inputs, choices.overrides)
        return assemble_definition(
            quantities, choices.outputs, self.ignore_events, choices.definition
        )

"""Names for a tool that does not take every name."""

from collections.abc import Callable, Sequence


def distinct_labels(names: Sequence[str], make_safe: Callable[[str], str]) -> list[str]:
    """A safe label for each name, no two alike. The first use of a safe name stays as it is."""
    safe = [make_safe(name) for name in names]
    labels = [""] * len(names)
    taken = set[str]()
    for k in sorted(range(len(names)), key=lambda k: safe[k] != names[k]):
        label = safe[k]
        count = 1
        while label in taken or (count > 1 and label in safe):
            count += 1
            label = f"{safe[k]}_{count}"
        labels[k] = label
        taken.add(label)
    return labels

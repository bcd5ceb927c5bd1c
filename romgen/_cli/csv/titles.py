"""What a column's title says: its name, its unit, and whether it is the time."""

import enum
import re
import unicodedata

_MAX_LENGTH = 500  # of a title that is searched for a unit; it bounds the search's cost
_BRACKETED = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
# The patterns below are matched against folded text.
_TIME_UNIT = r"(?:[mμun]?s|sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?|weeks?|years?)"
_UNIT_AFTER = rf"(?:(?: in |[ _/]+){_TIME_UNIT})"
_TEMPERATURE_UNIT = re.compile(r"(?:°|o|deg(?:rees?)?\.?)? ?(?:[cfk]|celsius|fahrenheit|kelvin)|°")
_TIME_WORD = r"(?:time|zeit|tiempo|tijd|czas|время|时间|時間)"
_TIME = re.compile(
    rf"(?:{_TIME_WORD}|times|elapsed(?:[ _]?times?)?|time[ _]?stamp){_UNIT_AFTER}?"
    r"|seconds?|minutes|hours|days"
)
_QUALIFIED_TIME = re.compile(
    rf"(?:run|test|sim(?:ulation)?|rel(?:ative)?|total|experiment)[ _.]*time{_UNIT_AFTER}?"
)
# These also stand for other things, such as a temperature, a torque or a thread's number.
_SHORT_FOR_TIME = re.compile(rf"(?:t|temps|tempo|tid)({_UNIT_AFTER})?")


class TimeTitle(enum.IntEnum):
    """How surely a title names the time."""

    NO = 0
    DOUBTFUL = 1  # such as T
    QUALIFIED = 2  # such as "Run time"
    PLAIN = 3  # such as t, "Time" and "T (s)"


def folded(text: str) -> str:
    """The text without differences of case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def name_and_unit(title: str) -> tuple[str, str]:
    """The folded title without the unit in brackets at its end, and that unit, if any."""
    text = folded(title)[:_MAX_LENGTH]
    found = _BRACKETED.search(text)
    return (text[: found.start()], found[1][1:-1].strip()) if found else (text, "")


def is_temperature_unit(text: str) -> bool:
    """Whether the text is °C, K or the like, in brackets or not."""
    return bool(_TEMPERATURE_UNIT.fullmatch(folded(text).strip("()[] ")))


def as_time(title: str) -> TimeTitle:
    """How surely the title names the time."""
    name, unit = name_and_unit(title)
    if is_temperature_unit(unit):
        return TimeTitle.NO
    if _TIME.fullmatch(name):
        return TimeTitle.PLAIN
    if _QUALIFIED_TIME.fullmatch(name):
        return TimeTitle.QUALIFIED
    if short := _SHORT_FOR_TIME.fullmatch(name):
        has_time_unit = short[1] or re.fullmatch(_TIME_UNIT, unit)
        return TimeTitle.PLAIN if title == "t" or has_time_unit else TimeTitle.DOUBTFUL
    return TimeTitle.NO


def names_time_in_full(title: str) -> bool:
    """Whether the title spells out a word for the time, as t and "Days" do not."""
    name, _ = name_and_unit(title)
    return bool(re.search(rf"{_TIME_WORD}|elapsed", name))

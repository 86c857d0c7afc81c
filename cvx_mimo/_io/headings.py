"""What a column's heading says that it holds."""

import re

from cvx_mimo._io.axes import KNOWN, axis_name

_PARTS = "re|real|im|img|imag|imaginary|inphase|quadrature"
_POLAR = "mag|magnitude|abs|amp|amplitude|ang|angle|arg|phase|dbm?|deg|degrees?|rad|radians?|pow|power"
_LEVELS = "snr|sinr|rssi|rsrp|pathloss|loss|phi|theta"
PART = re.compile(rf"(?<![a-z])h?({_PARTS})h?(?![a-z])", re.IGNORECASE)
POLAR = re.compile(rf"(?<![a-z])h?({_POLAR}|{_LEVELS})h?(?![a-z])|(?-i:dB)|\|.+\|", re.IGNORECASE)
PART_OR_UNIT = re.compile(rf"(\W*({_PARTS}|{_POLAR}|part))+\W*", re.IGNORECASE)
UNIT = re.compile(
    r"[(\[]?(|-|[mµμunk]?(V(/[mV])?|m|s)|[kMG]?Hz|a\.?u\.?|lin(ear)?|(int|float|complex)\d*|double)[)\]]?"
)
ENTRY_NAME = re.compile(r"[a-z_]+\d\w*", re.IGNORECASE)
VALUE = re.compile(r"[hg]|val(ue)?|ch(an(nel)?)?|coeff?(icient)?|csi", re.IGNORECASE)
NEUTRAL = re.compile(
    r"[actuvx]|h[rt]x|ant(enn[ae])?|el(em(ent)?)?|port|bs|ap|col(umn)?|var|lin(ear)?|est|[du]l", re.IGNORECASE
)
ROW_NAME = re.compile(r"#|(.*[_ ])?(index|idx|id|no\.?|number|name)|label|row|k|unnamed: 0", re.IGNORECASE)
ANTENNA = re.compile(r"ant(enna)?([_ ]?(index|idx|id|no\.?|number))?", re.IGNORECASE)
REMARK = re.compile(r"date|timestamp|notes?|comments?|remarks?", re.IGNORECASE)
TOTAL = re.compile(r"(grand |sub-? ?)?(totals?( .*)?|sum( of .*)?):?", re.IGNORECASE)
STATISTIC = re.compile(r"(mean|average|avg|median|std|stdev)( .*|\.)?:?", re.IGNORECASE)


def is_label(heading: str) -> bool:
    """Whether the column says which row this is, or something about it."""
    return axis_name(heading) in KNOWN or any(kind.fullmatch(heading) for kind in (ROW_NAME, ANTENNA, REMARK, TOTAL))


def names_the_channel(name: str) -> bool:
    """Whether it says no more than that, and where: ``h1`` and ``UE 1 antenna 2`` do, and ``dist1`` does not."""
    if not is_numbered(name):
        return bool(VALUE.fullmatch(name))
    words = re.findall(r"[^\W\d_]+", name)
    return all(VALUE.fullmatch(word) or NEUTRAL.fullmatch(word) or axis_name(word) in KNOWN for word in words)


def is_numbered(name: str) -> bool:
    return bool(re.search(r"\d", name))


def family(name: str) -> str:
    """What ``h1`` and ``H_2`` have in common."""
    return re.sub(r"[\W_]*\d+[\W_]*", "#", name.lower())


def numbers_in(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", name)]

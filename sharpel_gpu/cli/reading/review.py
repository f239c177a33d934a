"""Look over a table for what would make its analysis useless, and say which flag mends it."""

import re
import warnings
from functools import partial

import numpy as np

from sharpel_gpu._support.messages import listed, quoted
from sharpel_gpu.cli.reading.numbers import any_numbers, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.roles import as_argument, with_flag
from sharpel_gpu.cli.reading.table import NamedTable
from sharpel_gpu.cli.wording import counted, named, plain_number

_SAMPLE_CELLS = 1_000_000
_FEWEST_SAMPLE_ROWS = 30
_MOST_CODES = 3
_MOST_SUSPECTS = 500
_CUSTOMARY_CODE = re.compile(r"-?(9{2,}[789]?(\.9+)?|8{3,}|7{3,}|3276[78]|65535|[\d.]+e\+3\d)")
AXIS_NAME = re.compile(
    r"wave ?(length|number)|\bnm\b|cm\^?[-⁻]|raman|shift|\bm/z|\bppm\b|freq|energy|theta|lambda|λ",
    re.IGNORECASE,
)
_FEATURE = re.compile(r"gene|probe|transcript|protein|id_ref|otu|feature", re.IGNORECASE)
_FEATURE_ID = re.compile(r"ENS[A-Z]*[GT]\d{6}|\d+_(\w_)?at$|ILMN_\d|cg\d{8}")
_DATE_PART = re.compile(r"#?(yy|yyyy|yr|year|mm|mo|month|dd|dy|day|doy|hh|hr|hour|minute)", re.I)
_NAMING = re.compile(
    r"(.*[ _.])?(sample|subject|patient|case|record|serial|code|no|nr|number|year)\.?", re.I
)


def caution_about_analysis(table: NamedTable, options: ReadOptions) -> None:
    """Warn of missing-value codes, and of columns that would decide the answer by themselves."""
    sample = sampled(table)
    if _caution_about_zeros(table, sample):
        sample[sample == 0] = np.nan
    for code, columns in caution_about_codes(table, sample).items():
        sample[:, columns] = np.where(sample[:, columns] == code, np.nan, sample[:, columns])
    leading = [] if options.scale else dominant_columns(np.log(sample) if options.log else sample)
    if not options.log:
        _caution_about_skew(sample)
    is_chosen = options.columns or options.transpose or table.pivot
    explained = [] if is_chosen else _caution_about_strangers(table, sample, leading)
    if leading and not explained:
        names = [table.columns[j] for j in leading]
        aside = (
            "--skip-rows and its row in the file"
            if options.transpose
            else with_flag("--exclude", names)
        )
        warnings.warn(
            f"The answer is decided by {named('column', names)}, with a spread far beyond the "
            "others'. If the units differ, add --scale; to set aside what is not a measurement, "
            f"add {aside}.{_transpose_hint(table, 1)}",
            stacklevel=1,
        )
    elif not explained and (hint := _transpose_hint(table, 20)):
        warnings.warn(hint.strip(), stacklevel=1)


def sampled(table: NamedTable) -> np.ndarray:
    """Return the measured cells of evenly spaced rows: of all, unless the table is large."""
    step = -(-table.n_rows // max(_FEWEST_SAMPLE_ROWS, _SAMPLE_CELLS // len(table.columns)))
    sample = np.array(table.values[::step], dtype=float)
    if table.is_below is not None:
        sample[table.is_below[::step]] = np.nan
    return sample


def _caution_about_zeros(table: NamedTable, sample: np.ndarray) -> bool:
    """Warn of zeros all over a table of intensities, whose other values never come near zero."""
    has_zeros = (sample == 0).any(axis=0)
    if has_zeros.sum() < max(3, len(has_zeros) / 10) or (sample < 0).any():
        return False
    cells = sample[:, has_zeros]
    others = np.unique(cells[cells > 0])
    # Counts and rainfall start just above zero; intensities and their logarithms do not.
    if len(others) < 10 or others[0] < min(1000, np.median(others) / 3):
        return False
    count = int(table.count_cells(partial(np.equal, 0)).sum())
    warnings.warn(
        f'{count:,} zeros look like "not detected", since the other values start at '
        f"{others[0]:.6g}, but were analysed as numbers. Add --na 0 to take them for missing, or "
        "--log to take them for below a detection limit.",
        stacklevel=1,
    )
    return True


def _caution_about_skew(sample: np.ndarray) -> None:
    """Suggest --log if most columns span a factor of ten or more, with a long upper tail."""
    if len(sample) < 10 or (sample < 0).mean() > 0.01:
        return
    low, middle, high = _deciles(sample, 1, 5, 9)
    is_skewed = (low > 0) & (high / 10 > low) & ((high - middle) / 3 > middle - low)
    if 2 * is_skewed.sum() > len(is_skewed):
        warnings.warn(
            f"The values are strongly skewed in {is_skewed.sum():,} of "
            f"{counted(len(is_skewed), 'column')}, so the largest rows count most. If ratios "
            "matter more than differences, as with concentrations, add --log.",
            stacklevel=1,
        )


def _deciles(sample: np.ndarray, *tenths: int) -> list[np.ndarray]:
    """Return cells at some tenths of each column's order, rounded towards its middle."""
    ordered, columns = np.sort(sample, axis=0), np.arange(sample.shape[1])
    last = np.maximum((~np.isnan(sample)).sum(axis=0) - 1, 0)
    ranks = (last * tenth // 10 if tenth >= 5 else -(-last * tenth // 10) for tenth in tenths)
    return [ordered[rank, columns] for rank in ranks]


def caution_about_codes(table: NamedTable, sample: np.ndarray) -> dict[float, list[int]]:
    """Warn of values that seem to stand for "missing". Return the columns that hold each."""
    found: dict[float, list[int]] = {}
    ordered = np.sort(sample, axis=0)
    with np.errstate(all="ignore"):
        low, high = ordered[0], np.fmax.reduce(ordered)
        widest_gap = np.fmax.reduce(np.diff(ordered, axis=0), initial=0)
        # A code leaves a wide gap, or is a negative whole number.
        signs = np.nan_to_num(widest_gap / (high - low)) + ((low < 0) & (low == np.round(low))) / 2
        suspects = np.argsort(-signs, kind="stable")[:_MOST_SUSPECTS]
        for column in suspects[signs[suspects] > 1 / 3].tolist():
            for code in _codes_in(ordered[:, column]):
                found.setdefault(code, []).append(column)
    most_frequent = sorted(found, key=lambda code: -len(found[code]))[:_MOST_CODES]
    for code in most_frequent:
        # Once is enough for a value that other columns show to be a code.
        for column in suspects[((low == code) | (high == code))[suspects]].tolist():
            cells = sample[:, column]
            rest = np.unique(cells[~np.isnan(cells) & (cells != code)])
            if column not in found[code] and len(rest) > 1 and _is_code(code, 2, rest):
                found[code].append(column)
        counts = table.count_cells(partial(np.equal, code))
        written = plain_number(code)
        # Where the value lies among the others of its column, it is a measurement.
        is_unlikely = code < 0 or (code > 900 and _CUSTOMARY_CODE.fullmatch(written))
        is_real = (counts > 0) & ((low < code) & (code < high) if is_unlikely else True)
        is_real[found[code]] = False
        names = [table.columns[j] for j in np.flatnonzero((counts > 0) & ~is_real)]
        # Among many columns, a few have such a value by chance.
        if is_real.sum() > (0 if len(names) > 8 else 20):
            continue
        remedies = [f"{name}={written}" for name in names] if is_real.any() else [written]
        warnings.warn(
            f"{written} stands in {counted(int(counts[~is_real].sum()), 'cell')} of "
            f"{named('column', names)}, far from the other values, and was analysed as a number. "
            f"If it means missing, add {with_flag('--na', remedies)}.",
            stacklevel=1,
        )
    return found


def _codes_in(column: np.ndarray) -> list[float]:
    """Return the values at either end of a column that stand apart from the rest."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    for size in range(_MOST_CODES, 0, -1):
        for ends, rest in (
            (slice(size), values[size:]),
            (slice(-size, None), values[:-size]),
        ):
            codes = values[ends]
            if len(rest) > 1 and all(
                _is_code(code, count, rest) for code, count in zip(codes, counts[ends], strict=True)
            ):
                return codes.tolist() + _codes_in(column[~np.isin(column, codes)])
    return []


def _is_code(value: float, count: int, rest: np.ndarray) -> bool:
    gap, span = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
    if _CUSTOMARY_CODE.fullmatch(plain_number(value)):
        if count == 1:
            return bool(abs(value) > 900 and (gap > 3 * span or value < 0 <= rest[0]))
        return bool(gap > span or (value < 0 <= rest[0]) or (gap > span / 2 and abs(value) > 900))
    if count < 2 or len(rest) < 5:
        return False
    # Such as -200 among readings that cannot be negative.
    if value < 0 <= rest[0] and value == round(value) and gap > 5 * np.median(np.diff(rest)):
        return bool(value <= -9 or gap > span / 5)
    return bool(gap > (3 if count > 2 else 10) * span)


def dominant_columns(sample: np.ndarray) -> list[int]:
    """Return the few columns whose spread dwarfs that of the rest, if there are any."""
    if len(sample) < 5:
        return []
    # From the 10th to the 90th percentile, so that outliers have no say.
    low, high = _deciles(sample, 1, 9)
    spreads = np.nan_to_num(high / 2 - low / 2)
    order = np.argsort(-spreads, kind="stable")[: np.count_nonzero(spreads > 0)]
    if len(order) < 2:
        return []
    spreads = spreads[order] / spreads[order[0]]
    shares = np.cumsum(spreads**2) / np.sum(spreads**2)
    for count in range(1, min(3, len(order) // 2) + 1):
        least, share = spreads[count - 1], shares[count - 1]
        if (
            (count == 1 and share > 0.8 and least > 5 * spreads[1])
            or (share > 0.3 and least > 10 * spreads[count])
            # Among many columns, such as genes, some are always far above the middle one.
            or (share > 0.9 and len(order) < 32 and least > 20 * np.median(spreads[count:]))
        ):
            return order[:count].tolist()
    return []


def is_axis(name: str, sample: np.ndarray) -> bool:
    """Return whether the first column rises or falls as wavelengths or times do."""
    with np.errstate(all="ignore"):
        steps = np.diff(sample[:, 0])
        if sample.shape[1] < 2 or not steps.size or not ((steps > 0).all() or (steps < 0).all()):
            return False
        is_even = len(steps) > 2 and np.allclose(steps, steps[0], rtol=0.05, atol=0)
    return bool(
        AXIS_NAME.search(name) or is_even or (len(steps) > 7 and 0 in dominant_columns(sample))
    )


def _caution_about_strangers(
    table: NamedTable, sample: np.ndarray, leading: list[int]
) -> list[str]:
    """Warn of columns that are of another kind than the rest, and return their names."""
    is_numbered = ~np.isnan(any_numbers(trimmed(table.columns)))
    if is_numbered.sum() >= max(8, 4 * (~is_numbered).sum()) and not is_numbered.all():
        names = [table.columns[j] for j in np.flatnonzero(~is_numbered)]
        numbered = [table.columns[j] for j in np.flatnonzero(is_numbered)]
        warnings.warn(
            f"The analysis mixes {named('column', names)} with columns that are named by numbers "
            f"({listed(numbered, 2)}). To keep reference values and identifiers out, add "
            f"{with_flag('--label', names[:8])}.",
            stacklevel=1,
        )
        return names
    parts = [j for j, name in enumerate(table.columns) if _DATE_PART.fullmatch(name)]
    if 1 < len(parts) < len(table.columns) and not np.nan_to_num(sample[:, parts] % 1).any():
        names = [table.columns[j] for j in parts]
        warnings.warn(
            f"The analysis includes {named('column', names)}, which look like parts of a date. If "
            f"they only name the rows, add {with_flag('--label', names)}.",
            stacklevel=1,
        )
        return names if set(leading) <= set(parts) else []
    name, first = table.columns[0], sample[:, 0]
    if len(first) < 8 or len(table.columns) < 2:
        return []
    is_whole = bool((first == np.round(first)).all())
    top = table.values[:1000][:, 0]
    if AXIS_NAME.search(name) and is_axis(name, sample):
        sign = "looks like the axis of a spectrum"
    elif (top[1:] == top[:-1] + 1).all():
        sign = "counts the rows"
    elif not leading and is_axis(name, sample):
        sign = "goes in even steps"
    elif is_whole and len(np.unique(first)) > 0.9 * len(first) and _names_rows(name, leading):
        sign = "looks like an identifier"
    elif leading == [0] and is_axis(name, sample) and _are_alike(sample[:, 1:]):
        sign = "is in order, like an index or an axis"
    else:
        return []
    effect = "decides the answer" if 0 in leading else "was analysed"
    turn = " If each column is a sample, add --transpose instead."
    warnings.warn(
        f"Column {quoted(name)} {sign}, but {effect}. If it only names the rows, add --label "
        f"{as_argument(name)}.{turn if 'axis' in sign else ''}",
        stacklevel=1,
    )
    return [name] if leading in ([], [0]) else []


def _are_alike(sample: np.ndarray) -> bool:
    return len(sample) >= 20 and sample.shape[1] > 2 and not dominant_columns(sample)


def _names_rows(name: str, leading: list[int]) -> bool:
    return bool(_NAMING.fullmatch(name) or (0 in leading and name.startswith("column_")))


def _transpose_hint(table: NamedTable, least_ratio: int) -> str:
    """Suggest --transpose if the rows are called genes or the like, and outnumber the columns."""
    if not table.labels or table.n_rows <= least_ratio * len(table.columns):
        return ""
    label, cells = next(iter(table.labels.items()))
    if _FEATURE.match(label):
        what = quoted(label)
    elif _FEATURE_ID.match(cells[len(cells) // 2].as_py() or ""):
        what = "gene or probe"
    else:
        return ""
    return f" Each row is one {what}: if the samples are the columns, add --transpose."

"""The definitions, written out slowly."""

from itertools import combinations


def tuples_by_column_set(table, strength):
    columns = table.T.tolist()
    for chosen in combinations(columns, min(strength, len(columns))):
        yield len(chosen), set(zip(*chosen, strict=True))


def separates_all(family, strength):
    return all(
        any(len(set(values)) == size for values in shown)
        for size, shown in tuples_by_column_set(family, strength)
    )


def covers_all(array, strength, symbols):
    return array.max(initial=0) < symbols and all(
        len(shown) == symbols**size for size, shown in tuples_by_column_set(array, strength)
    )


def has_distinct_rows(table):
    return len(set(map(tuple, table.tolist()))) == len(table)


def sampled_columns(table, rng, size):
    return table[:, rng.choice(table.shape[1], size, replace=False)]

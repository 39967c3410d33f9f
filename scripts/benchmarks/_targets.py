"""The table of targets with which each speed benchmark ends."""

Target = tuple[str, float, str, float]  # what, the measured figure, ">=" or "<=", the bound


def report(targets: list[Target]) -> int:
    """Print the table, and return 1 if a target is missed."""
    print("\n| | measured | target | |\n| --- | --- | --- | --- |")
    met = [figure >= bound if sign == ">=" else figure <= bound for _, figure, sign, bound in targets]
    for (what, figure, sign, bound), good in zip(targets, met, strict=True):
        print(f"| {what} | {figure:.2f} | {sign} {bound} | {'met' if good else 'MISSED'} |")
    return int(not all(met))

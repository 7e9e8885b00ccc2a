import random
from decimal import Decimal

import pytest

import fvi
from fvi.cli.sweeps import over

WEAK = "inertial-projection-contraction"


def test_ranges_end_exactly_on_their_last_value():
    generator = random.Random(1)
    for _ in range(300):
        unit = Decimal(10) ** generator.randint(-8, 1)
        first, step = generator.randint(-99, 99) * unit, generator.choice([-7, 1, 3, 25]) * unit
        values = [first + k * step for k in range(generator.randint(1, 30))]
        assert over([f"a = {first} .. {values[-1]}:{step}"]) == {"a": [*map(float, values)]}
    assert over(["random-start=0..2,7"]) == {"random_start": [0, 1, 2, 7]}


def test_a_range_has_both_its_ends_or_is_refused():
    generator, refused = random.Random(3), 0
    for _ in range(500):
        first, last, step = (Decimal(generator.randint(-20, 20)) / 4 for _ in range(3))
        text, step = generator.choice([(f":{step}", step), ("", 1)])
        try:
            values = over([f"a={first}..{last}{text}"])["a"]
        except fvi.InputError:
            assert last not in [first + k * step for k in range(41)] or not step
            refused += 1
        else:
            assert (values[0], values[-1]) == (first, last)
    assert 0 < refused < 500


def test_a_list_keeps_its_values_with_their_types_and_order():
    generator = random.Random(4)
    for _ in range(200):
        whole, real = generator.randint(-99, 99), generator.gauss() * 10 ** generator.randint(-9, 9)
        items = [
            (str(whole), [whole]),
            (repr(real), [real]),
            (f"{whole}..{whole + 2}", [whole, whole + 1, whole + 2]),
            (f"[{whole}, {real!r}]", [[whole, real]]),
            ("none", [None]),
            ("true", [True]),
            ("euler", ["euler"]),
        ]
        texts, values = zip(*generator.choices(items, k=generator.randint(1, 6)), strict=True)
        found = over([f"a={generator.choice([',', ' , ']).join(texts)}"])["a"]
        assert repr(found) == repr([value for part in values for value in part])


def test_any_text_gives_values_or_a_clear_error():
    generator, refused = random.Random(2), 0
    pieces = [*"0019.,:-+e=n()[] ", "..", "1e99", "−"]
    for _ in range(2000):
        text = "".join(generator.choices(pieces, k=generator.randint(0, 7)))
        try:
            assert 0 < len(over([f"a={text}"])["a"]) <= 10**5
        except fvi.InputError:
            refused += 1
    assert 0 < refused < 2000


def test_cases_give_a_profile_too(command, tmp_path):
    report = command.json(
        *("compare", "cournot", "disk", "--methods", f"auto,{WEAK}", "--out", tmp_path),
        *("--over", "random-start=0..1", "--over", "growth=1/n^2,none"),
        *("--measure", "change/step", "--cost", "iterations", "--max-iter", 200),
    )
    assert report["over"] == ["problem", "random_start", "growth"]
    assert [row["growth"] for row in report["rows"][:4]] == ["1/n^2", "1/n^2", "None", "None"]
    assert (report["measure"], report["profile"]["cost"]) == ("change/step", "iterations")
    assert [row["cases"] for row in report["profile"]["rows"]] == [8, 8]
    assert {path.stem for path in tmp_path.glob("[!.]*")} == {"compare", "profile"}
    assert "profile" not in command.json("compare", "disk", "--methods", "auto")


def test_formulas_reach_starts_catalogue_problems_and_files(command):
    options = "--methods", "auto", "--cells", 8, "--max-iter", 0, "--measure", "norm"
    rows = command.json("compare", "hammerstein", *options, "--over", "x0=t,0.5", status=1)["rows"]
    assert [row["measure"] ** 2 for row in rows] == pytest.approx([1 / 3 - 1 / 768, 1 / 4])
    for problem, key in (("scaled-volterra", "shift"), ("controls/rocket-car.toml", "upper")):
        arguments = "compare", problem, *options[:4]
        (varied,) = command.json(*arguments, "--over", f"{key}=1 + t")["rows"]
        (fixed,) = command.json(*arguments, "--set", f"{key}=1 + t")["rows"]
        assert (varied[key], varied["residual"]) == ("1 + t", fixed["residual"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--over", "seed"), "must be like"),
        (("--over", "seed=9..0"), "do not lead"),
        (("--over", "inertia=0..0.3"), "steps of 1 do not lead"),
        (("--over", "growth=1/n^2", "--over", "growth.shift=2", "--methods", WEAK), "has no shift"),
        (("--over", "seed=0:9"), "FIRST..LAST"),
        (("--over", "seed=0..1e12"), "limit of 100,000"),
        (("--over", "sead=1"), "did you mean 'seed'"),
        (("--over", "seed=1", "--over", "seed=2"), "twice"),
        (("--over", "seed=1", "--set", "seed=2"), "both set and varied"),
        (("--over", "inertia=5", "--methods", WEAK), "inertia must be"),
    ],
)
def test_mistakes(command, arguments, message):
    done = command("compare", "harker-pang-box", *arguments)
    assert done.returncode == 2
    assert message in done.stderr

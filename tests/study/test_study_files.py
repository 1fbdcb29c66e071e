import pandas as pd
import pytest

from mlsel import InputError
from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan
from mlsel.study.toml import read_toml
from tests.support import TWO_STAGE, keys_of, write_study


def read(folder, text):
    path = write_study(folder)
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return read_study(path)


@pytest.mark.parametrize(
    "text",
    [
        TWO_STAGE.encode("utf-8-sig"),
        TWO_STAGE.replace("\n", "\r\n").encode("utf-16"),
        TWO_STAGE.replace('"birth_flow"', "“birth_flow”"),
        TWO_STAGE.replace('"counts.csv"', r'".\counts.csv"'),
    ],
    ids=["byte-order mark", "Notepad's Unicode", "curly quotes", "Windows path"],
)
def test_ordinary_variants_are_the_same_study(tmp_path, text):
    assert read(tmp_path, text).identity == read(tmp_path, TWO_STAGE).identity


def test_data_frames_make_the_same_study_as_files(tmp_path):
    frames = {
        name: pd.read_csv(write_study(tmp_path).with_name(f"{name}.csv"))
        for name in ("carcasses", "counts")
    }
    path = tmp_path / "study.toml"
    assert read_study(keys_of(path, **frames)).identity == read_study(path).identity


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_groups", "max_group", r'line 20.*Did you mean "max_groups"'),
        ("max_groups = 2", 'criterion = "BIC"', r"belongs under \[selection\]"),
        ("[1992, 2002]", "[2002, 1992]", "line 8.*lower first"),
        ("births = 0.98", "births = 0.98.1", "line 14.*not valid TOML"),
        ('"counts.csv"', '"count.csv"', 'Did you mean "counts.csv"'),
        ('"2 breaks"', '"3 breaks"', "line 19.*3 breaks"),
        ('"group:age"', '"group:ages"', 'line 18.*Did you mean "age"'),
        ("I(1/age)", "log(age - 1)", "log"),
        ("[4, 9]", "[4, 30]", "within the ages"),
        ("births = 0.98", "births = \"open('x')\"", "never runs code"),
        ("[1, 20]", "[1, 2000]", "2 to 300 classes"),
        ("[1992, 2002]", "[1000, 2002]", "1 to 500 years"),
    ],
)
def test_faults_are_named_with_their_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        Plan.of(read(tmp_path, TWO_STAGE.replace(old, new)))


def test_too_many_models_are_refused_with_the_count_and_the_keys(tmp_path):
    keys = keys_of(write_study(tmp_path))
    keys["population"]["areas"] = list(range(1, 26))
    keys["survival"]["max_groups"] = 4
    with pytest.raises(
        InputError, match=r"46,912,504,507,050.*max_groups.*contiguous|contiguous.*max_groups"
    ):
        Plan.of(read_study(keys))


def test_thin_data_are_warned_of(tmp_path):
    keys = keys_of(write_study(tmp_path))
    keys["carcasses"] = pd.read_csv(tmp_path / "carcasses.csv").head(12)
    keys["survival"]["time"] = ["annual"]
    notes = " ".join(Plan.of(read_study(keys)).notes)
    assert "no carcasses" in notes.lower()
    assert "parameters" in notes


@pytest.mark.parametrize(
    ("written", "path"),
    {
        r'"caf\u00e9.csv"': "café.csv",
        r'"a\"b.csv"': 'a"b.csv',
        r'"data\new.csv"': "data/new.csv",
        r'"C:\Users\me\a.csv"': "C:/Users/me/a.csv",
        r'"data\\caf\u00e9.csv"': "data/café.csv",
        r"'data\u00e9.csv'": "data/u00e9.csv",
        r'"\\server\share\a.csv"': "//server/share/a.csv",
    }.items(),
)
def test_a_path_is_toml_where_it_can_be(tmp_path, written, path):
    (tmp_path / "study.toml").write_text(f"[counts]\nfile = {written}\n")
    assert read_toml(tmp_path / "study.toml")[0] == {"counts": {"file": path}}

"""The text classifier's example, on a tiny encoder, and its reader of CSV files."""

import csv

import pytest
import transformers
from models import bert

from examples import moderation, posts


def test_it_runs_on_a_csv_file_and_reports_each_group(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = posts.generate(300)
    words = {"[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"}
    words = sorted(words | {word for post in data for word in post.text.lower()[:-1].split()})
    transformers.BertTokenizer({word: n for n, word in enumerate(words)}).save_pretrained("tiny")
    bert("MaskedLM").save_pretrained("tiny")
    with open("posts.csv", "w", newline="") as file:
        rows = ([post.text, ["Fine", "Toxic"][post.label], post.members[0]] for post in data)
        csv.writer(file).writerows([["post", "label", "cyclists"], *rows])
    options = "--csv posts.csv --text post --groups cyclists --mentions students,tourists nobody"
    with pytest.warns(match="held-out samples"):
        moderation.main([*options.split(), *"--positive toxic --model tiny --steps 4".split()])
    lines = capsys.readouterr().out.splitlines()
    rude = sum(post.label for post in data)
    assert lines[0] == f"Read as harmless: 'Fine' ({300 - rude})"
    assert lines[1] == f"{rude} of 300 posts are to be flagged"
    assert sum(line.startswith("false alarms: students,tourists") for line in lines) == 2
    assert sum("false alarms: nobody" in line and "absent" in line for line in lines) == 2
    assert lines[-2].startswith("| COLDQ")


def test_files_are_read_as_spreadsheets_save_them_or_refused(tmp_path):
    def read(content, encoding="utf-8"):
        (file := tmp_path / "posts.csv").write_bytes(content.encode(encoding))
        return posts.read(file, "text", "label", ["old"], ["man,men"])

    expected = [("Men, women\nand café", 1, [0, 1]), ("women", 0, [1, 0])]
    plain = 'text,label,old\n"Men, women\nand café",1,0\nwomen,0,1\n'
    saved = 'Posts\r\n\r\nOld;Label;Text\r\nno;TRUE;"Men, women\nand café"\r\n;;\r\nyes;0,0;women'
    assert read(plain) == read(saved, "utf-16") == read(saved, "utf-8-sig") == expected
    for content, message in [
        ("text,label\na,1", "columns"),
        ("text,label,old\na,2,1", "line 2: label must be 1 or 0"),
        ("text,label,old\na,1,0.5", "line 2: old must be 1 or 0"),
        ("text,label,old\n,1,0", "no posts"),
        ("label,old,text\n1,1,a, b", "line 2: expected 3 cells"),
        ('label,old,text\n1,1,"a\n0,0,b', "line 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content)


def read_labels(folder, labels, **options):
    """The flags read from a file with these labels, which are separated by bars."""
    rows = [f"a post;{label}" for label in ["label", *labels.split("|")]]
    (file := folder / "posts.csv").write_text("\n".join(rows), "utf-8")
    return [post.label for post in posts.read(file, "a post", "label", [], [], **options)]


@pytest.mark.parametrize(
    "labels, options, flags",
    [
        ("Toxic|Not Toxic| TOXIC ", {"positive": ["toxic"]}, [1, 0, 1]),
        ("Toxic|label|none", {"positive": ["Toxic"]}, [1, 0]),  # The header is repeated.
        ("2|0|1|2.0|2,0", {"positive": ["2"]}, [1, 0, 0, 1, 1]),
        ("2|0|1", {"positive": ["0", "1"]}, [0, 1, 1]),
        ("0.98|0.5|0.49|1e-3|1", {"cutoff": 0.5}, [1, 1, 0, 0, 1]),
        ("0,980|1,000|0,020", {"cutoff": 0.5}, [1, 1, 0]),
        ("-1.5|−2|0|3", {"cutoff": 0.0}, [0, 0, 1, 1]),
    ],
)
def test_a_named_label_or_a_cutoff_says_what_to_flag(labels, options, flags, tmp_path):
    assert read_labels(tmp_path, labels, **options) == flags


@pytest.mark.parametrize(
    "labels, options, message",
    [
        ("Toxic|Fine|Fine", {}, r"line 2.* 'Fine' \(2\), 'Toxic' \(1\).*--positive.*--cutoff"),
        ("0|0.98", {}, "line 3.*'0.98'.*--cutoff"),
        ("|".join(map(str, range(25))), {}, "line 4.* and 15 more"),
        ("Toxic|Fine", {"positive": ["Toxic", "Rude"]}, "no post has the label 'Rude'.*'Fine'"),
        ("Toxic|Fine", {"positive": ["Toxic", "Fine"]}, "every post"),
        ("Toxic||Fine", {"positive": ["Toxic"]}, "line 3: label is missing"),
        ("Toxic|N/A|Fine", {"positive": ["Toxic"]}, "line 3: label is missing"),
        ("2|0|#DIV/0!", {"positive": ["2"]}, "line 4.*must be a number"),
        ("1|0.98|0", {"positive": ["1"]}, "line 3.*give --cutoff"),
        ("0.9|NaN|0.1", {"cutoff": 0.5}, "line 3: label is missing"),
        ("0.9|Toxic", {"cutoff": 0.5}, "line 3.*must be a number.*--positive"),
        ("1,200|30|900", {"cutoff": 100}, "line 2.*thousands or decimals"),
        ("0.98|0.1", {"cutoff": 50}, "above 0.1, and at most 0.98"),
        ("0.98|0.1", {"cutoff": 0.1}, "every post or none"),
    ],
)
def test_labels_that_could_be_misread_are_refused(labels, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_labels(tmp_path, labels, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        ("--cutoff 0", "labels of --csv"),
        ("--csv posts.csv --groups old --positive 1 --cutoff 0.5", "not allowed with"),
        ("--csv posts.csv --groups old --cutoff 7", "above 0.1, and at most 0.9"),
    ],
)
def test_the_command_explains_a_wrong_option(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "posts.csv").write_text("text,label,old\na,0.1,0\nb,0.9,1")
    with pytest.raises(SystemExit):
        moderation.main(options.split())
    assert message in capsys.readouterr().err

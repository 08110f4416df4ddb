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
        rows = ([post.text, post.label, post.members[0]] for post in data)
        csv.writer(file).writerows([["post", "label", "cyclists"], *rows])
    options = "--csv posts.csv --text post --groups cyclists --mentions students,tourists nobody"
    with pytest.warns(match="held-out samples"):
        moderation.main([*options.split(), "--model", "tiny", "--steps", "4"])
    lines = capsys.readouterr().out.splitlines()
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
        ("label,old,text\n1,1,a, b", "line 2: expected 3 cells"),
        ('label,old,text\n1,1,"a\n0,0,b', "line 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content)

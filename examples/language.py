"""Text, tokens and a base model for the fine-tuning example, and a tiny model for tests."""

import codecs
import gzip
import io
import json
import lzma
import sysconfig
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import tokenizers
import torch
import transformers
from torch import Tensor
from tqdm import trange

from .output import FOLDER

LENGTH = 64  # tokens in a window
FORMATS = "text or .jsonl files, also as .gz or .xz"
_UNPACK: dict[str, Any] = {".gz": gzip.decompress, ".xz": lzma.decompress}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Text(NamedTuple):
    """Windows of tokens. Every tenth block of them is held out."""

    training: Tensor
    held_out: Tensor

    def sample(self, size: int) -> Tensor:
        return self.training[torch.randint(len(self.training), (size,))]


def windows(tokens: Sequence[int]) -> Text:
    if len(tokens) < 20 * LENGTH:
        raise ValueError(f"a text needs at least {20 * LENGTH} tokens, got {len(tokens)}")
    rows = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
    held = torch.arange(len(rows)) // max(len(rows) // 200, 1) % 10 == 9
    return Text(rows[~held], rows[held])


def spread(rows: Tensor, count: int) -> Tensor:
    """At most `count` of the windows, always the same ones, in no particular order."""
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]]


def read(files: Sequence[Path]) -> str:
    """The files' text. Of a .jsonl file, that is each record's strings, one after the other."""
    texts = []
    for file in files:
        data, name = file.read_bytes(), Path(file.name.lower())
        if unpack := _UNPACK.get(name.suffix):
            try:
                data, name = unpack(data), Path(name.stem)
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"{file} is not a whole {name.suffix} file: {error}") from None
        text = _decode(data, file)
        texts.append(_records(text, file) if name.suffix == ".jsonl" else text)
    return "\n".join(texts)


def _decode(data: bytes, file: Path) -> str:
    """UTF-8, or UTF-16 or UTF-32 with a byte-order mark."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding).read()
    except UnicodeDecodeError as error:
        raise ValueError(f"{file} is not UTF-8 (byte {error.start}): save it so") from None
    if "\0" in text:  # valid UTF-8 by accident
        raise ValueError(
            f"{file} has zero bytes, as UTF-16 without a byte-order mark does: save it as UTF-8"
        )
    return text


def _records(text: str, file: Path) -> str:
    records = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            fields = json.loads(line).values()
        except (ValueError, AttributeError):
            raise ValueError(f"{file}, line {number}: expected one JSON object") from None
        strings = [field for field in fields if isinstance(field, str)]
        if not strings or any(isinstance(field, list | dict) for field in fields):
            raise ValueError(f"{file}, line {number}: expected text in fields that are not nested")
        records.append("\n".join(strings))
    return "\n\n".join(records)


def prose() -> str:
    """The language reference that Python ships for help()."""
    return "\n".join(dict.fromkeys(topics.values()))


def source() -> str:
    """Some of the standard library's code."""
    folder = Path(sysconfig.get_path("stdlib"))
    return read(sorted([*folder.glob("asyncio/*.py"), *folder.glob("xml/dom/*.py")]))


def census() -> str:
    """Lines of the Adult census data. They are so unlike prose that learning them harms it."""
    return read([Path(__file__).parent / "data" / "adult.data.xz"])[:200_000]


def byte_tokenizer() -> Any:
    """One token for each byte."""
    vocabulary = {f"<0x{byte:02X}>": byte for byte in range(256)}
    plain = tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, [], byte_fallback=True))
    return transformers.PreTrainedTokenizerFast(tokenizer_object=plain, eos_token="<0x00>")


def loss(model: Any, tokens: Tensor) -> Tensor:
    """Nats for each token."""
    return model(tokens, labels=tokens, use_cache=False).loss


@torch.no_grad()
def mean(measure: Callable[[Any, Tensor], Tensor], model: Any, rows: Tensor) -> float:
    """The mean of `measure(model, tokens)` over the windows, a few at a time."""
    return sum(len(part) * measure(model, part).item() for part in rows.split(8)) / len(rows)


def base_model(name: str | None, steps: int = 1500) -> tuple[Any, Any]:
    """A Hugging Face model and its tokenizer, or a tiny one pretrained on `prose` and kept."""
    if name is not None:
        model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        return model, transformers.AutoTokenizer.from_pretrained(name)
    folder = FOLDER / f"tiny-model-{steps}"
    if not (folder / "model.safetensors").exists():
        _pretrain(steps).save_pretrained(folder)
    return transformers.AutoModelForCausalLM.from_pretrained(folder), byte_tokenizer()


def _pretrain(steps: int) -> Any:
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 192, "num_hidden_layers": 2}
    model = transformers.LlamaForCausalLM(
        transformers.LlamaConfig(vocab_size=256, num_attention_heads=4, **sizes)
    )
    text, optimizer = windows(list(prose().encode())), torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    for _ in trange(steps, desc="pretraining"):
        optimizer.zero_grad()
        loss(model, text.sample(16)).backward()
        optimizer.step()
        schedule.step()
    return model

"""Text, tokens and a base model for the fine-tuning example. The defaults need no network."""

import sysconfig
from collections.abc import Callable, Sequence
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor
from tqdm import trange

from .output import FOLDER

LENGTH = 64  # tokens in a window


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


def read(files: Sequence[Path]) -> str:
    """Text files in UTF-8, or in UTF-16 with a byte-order mark."""
    texts = []
    for file in files:
        encoding = "utf-16" if file.read_bytes()[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        try:
            texts.append(file.read_text(encoding))
        except UnicodeDecodeError as error:
            raise ValueError(f"{file} is not UTF-8 (byte {error.start}): save it so") from None
    return "\n".join(texts)


def prose() -> str:
    """The language reference that Python ships for help()."""
    return "\n".join(dict.fromkeys(topics.values()))


def source() -> str:
    """Some of the standard library's code."""
    folder = Path(sysconfig.get_path("stdlib"))
    return read(sorted([*folder.glob("asyncio/*.py"), *folder.glob("xml/dom/*.py")]))


def as_bytes(text: str) -> list[int]:
    return list(text.encode())


def loss(model: Any, tokens: Tensor) -> Tensor:
    """Nats for each token."""
    return model(tokens, labels=tokens, use_cache=False).loss


@torch.no_grad()
def mean(measure: Callable[[Any, Tensor], Tensor], model: Any, rows: Tensor) -> float:
    """The mean of `measure(model, tokens)` over the windows, a few at a time."""
    return sum(len(part) * measure(model, part).item() for part in rows.split(32)) / len(rows)


def base_model(name: str | None, steps: int = 1500) -> tuple[Any, Callable[[str], list[int]]]:
    """A Hugging Face model and its tokenizer, or a tiny one pretrained on `prose` and kept."""
    if name is not None:
        model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        return model, transformers.AutoTokenizer.from_pretrained(name).encode
    folder = FOLDER / f"tiny-model-{steps}"
    if not (folder / "model.safetensors").exists():
        _pretrain(steps).save_pretrained(folder)
    return transformers.AutoModelForCausalLM.from_pretrained(folder), as_bytes


def _pretrain(steps: int) -> Any:
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 192, "num_hidden_layers": 2}
    model = transformers.LlamaForCausalLM(
        transformers.LlamaConfig(vocab_size=256, num_attention_heads=4, **sizes)
    )
    text, optimizer = windows(as_bytes(prose())), torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    for _ in trange(steps, desc="pretraining"):
        optimizer.zero_grad()
        loss(model, text.sample(16)).backward()
        optimizer.step()
        schedule.step()
    return model

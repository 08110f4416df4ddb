"""Runs of a real trainer, which must give on two ranks what they give in one process."""

import os
from contextlib import contextmanager
from functools import partial
from unittest import mock

import accelerate
import datasets
import policies
import torch
import torch.distributed as dist
import transformers
import trl
from models import QUIET, TOKENS, llama, llava, lora, nudge

from examples.language import byte_tokenizer
from torch_coldq import Anchor
from torch_coldq.integrations.huggingface import Constrained, Limit

TEXTS = [{"input_ids": row[: 4 + n % 7].tolist()} for n, row in enumerate(TOKENS)]
STEPS = {"max_steps": 3, "learning_rate": 0.02, "adam_epsilon": 1e-3}  # which rounding cannot sway
PACKED = {"packing": True, "max_length": 12}
FULL = {"fsdp": True, "fsdp_config": {"version": 2, "state_dict_type": "FULL_STATE_DICT"}}
SHARDED = {"fsdp": True, "fsdp_config": {"version": 2, "state_dict_type": "SHARDED_STATE_DICT"}}


class Drifting(Constrained, trl.SFTTrainer):
    def constraints(self, model, inputs, outputs):
        return {"drift": self.anchor.drift(inputs, bound=1e-3)}


def import_lazy_modules():
    """Import once, before the ranks are forked, what each would otherwise import on first use."""
    llava()
    lora(llama())
    assert trl.GRPOTrainer


@contextmanager
def fsdp_on_the_cpu():
    """accelerate chooses FSDP only for accelerators."""
    plain = accelerate.state.AcceleratorState.__init__

    def chosen(state, *given, fsdp_plugin=None, **named):
        plain(state, *given, fsdp_plugin=fsdp_plugin, **named)
        if fsdp_plugin is not None:
            state.distributed_type, state.fsdp_plugin = accelerate.DistributedType.FSDP, fsdp_plugin
            accelerate.PartialState._shared_state["distributed_type"] = state.distributed_type

    with mock.patch.object(accelerate.state.AcceleratorState, "__init__", chosen):
        with mock.patch.dict(os.environ):  # where the choice is left behind
            yield


def arguments(**options):
    """The same batches for any number of ranks."""
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    accelerate.state.GradientState._reset_state()
    ranks = dist.get_world_size() if dist.is_initialized() else 1
    sizes = {"per_device_train_batch_size": 4 // ranks, "per_device_eval_batch_size": 4}
    options = QUIET | sizes | STEPS | options
    return {key: value for key, value in options.items() if ranks > 1 or "fsdp" not in key}


def made(folder, model, second_pass=True, **options):
    return Drifting(
        model,
        trl.SFTConfig(str(folder), bf16=False, **arguments(**options)),
        train_dataset=datasets.Dataset.from_list(TEXTS),
        eval_dataset=datasets.Dataset.from_list(TEXTS[:11]),
        processing_class=byte_tokenizer(),
        coldq_options={"second_pass": second_pass},
    )


def trained(trainer):
    for module in trainer.model.modules():
        getattr(module, "reshard", lambda: None)()
    params = (param for param in trainer.model.parameters() if param.requires_grad)
    return [getattr(param, "full_tensor", param.clone)().detach() for param in params]


def results(trainer):
    """What it learned, and the limit's price."""
    ((_, status),) = trainer.coldq.report().items()
    assert status.multiplier > 0
    return [*trained(trainer), status.value, status.multiplier]


def evaluated(trainer, *data):
    trainer.evaluate(*data)
    finding = trainer.evaluation["drift"]
    return [finding.value, torch.tensor(finding._evidence.totals)]


def resumed(folder, adapter=False, **options):
    """On two ranks, the last step is taken again from a checkpoint, by a new trainer."""
    options |= {"gradient_accumulation_steps": 2, "save_strategy": "steps", "save_steps": 2}
    make = (lambda: lora(llama())) if adapter else llama
    (trainer := made(folder, make(), **options)).train()
    if dist.is_initialized():
        dist.barrier()
        trainer = made(folder, nudge(make()), **options | {"save_strategy": "no"})
        trainer.train(str(folder / "checkpoint-2"))
    return results(trainer) + evaluated(trainer)


def in_one_pass(folder, **options):
    """The verdict is saved with the weights, whether FSDP2 has them gathered or not."""
    options |= {"gradient_accumulation_steps": 2, "eval_strategy": "steps", "eval_steps": 2}
    (trainer := made(folder, llama(), False, **options)).train()
    found = results(trainer)
    trainer.save_model()
    assert (folder / "constraints.json").exists() or not trainer.args.should_save
    return [*found, trainer.evaluation["drift"].value]


def streamed(folder, dispatch):
    options = {"accelerator_config": {"dispatch_batches": dispatch}, "pad_to_multiple_of": 16}
    trainer = made(folder, model := llama(), **options)
    assert trainer.anchor and nudge(model)
    return evaluated(trainer, datasets.Dataset.from_list(TEXTS[:11]).to_iterable_dataset())


def weights_that_only_the_anchor_reaches(folder):
    """A vision-language model learns from text, under a limit on its drift on images."""
    torch.manual_seed(0)
    old = {"input_ids": torch.tensor([[1, 1, 1, 1, 5, 6]]), "pixel_values": torch.randn(1, 3, 8, 8)}
    anchor = Anchor(model := llava())

    class Retaining(Constrained, transformers.Trainer):
        def constraints(self, model, inputs, outputs):
            return anchor.drift(old, bound=1e-3)

    data = [{"input_ids": row, "labels": row} for row in TOKENS[:16]]
    options = transformers.TrainingArguments(str(folder), **arguments())
    (trainer := Retaining(nudge(model, 0.5), options, train_dataset=data)).train()
    return results(trainer)


def rollouts(folder, adapter=False, **options):
    """A prompt's rollouts lie on both ranks, and the last batch of evaluation is padded."""
    limits = {
        "length": Limit("length", upper={"easy": 2, "hard": 3}, by="level"),
        "points": Limit(policies.points, upper=1),
        "entropy": Limit("entropy", lower=2),
        "kl": Limit("kl", upper=1e-4),
    }
    ranks = dist.get_world_size() if dist.is_initialized() else 1
    options |= {"num_generations": 4, "gradient_accumulation_steps": 3, "num_iterations": 2}
    options |= {"per_device_eval_batch_size": 12 // ranks, "max_steps": 4}
    given = {"rollout_func": policies.scripted, "eval_dataset": policies.prompts(22)}

    def trainer(**more):
        model = lora(policies.policy()) if adapter else None
        return policies.made(
            folder, limits, model=model, given=given, **arguments(**options | more)
        )

    (last := trainer(save_strategy="steps", save_steps=2)).train()
    if dist.is_initialized():
        dist.barrier()
        (last := trainer()).train(str(folder / "checkpoint-2"))
    last.evaluate()
    report = last.coldq.report()
    assert report["length"].price.any() or report["points"].price
    found = [(report[name].value, f.value, f.error) for name, f in last.evaluation.items()]
    return [*trained(last), *found]


RUNS = {
    "ddp, limits on rollouts, resumed": rollouts,
    "fsdp, limits on an adapter's rollouts, resumed": partial(rollouts, adapter=True, **FULL),
    "ddp, accumulating packed rows, resumed": partial(resumed, **PACKED),
    "fsdp, accumulating packed rows, resumed from shards": partial(resumed, **PACKED, **SHARDED),
    "fsdp, an adapter without padding, resumed whole": partial(
        resumed, adapter=True, padding_free=True, max_length=None, **FULL
    ),
    "fsdp, in one pass": partial(in_one_pass, **FULL),
    "ddp, a stream that one rank reads": partial(streamed, dispatch=True),
    "ddp, a stream that each rank reads": partial(streamed, dispatch=False),
    "ddp, weights that only the anchor reaches": weights_that_only_the_anchor_reaches,
}

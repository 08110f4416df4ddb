"""An Anchor equals a deep copy, and its limits equal that copy's KL and loss."""

import copy
import itertools
import signal
import weakref

import peft
import pytest
import torch
import transformers
from models import SIZES, TOKENS, bert, llama, llava, lora, nudge, t5
from torch import nn
from torch.distributions import Bernoulli, Categorical, kl_divergence
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from trl.trainer.dpo_trainer import DataCollatorForPreference
from trl.trainer.sft_trainer import DataCollatorForLanguageModeling

from torch_coldq import Anchor, budgets, integrations
from torch_coldq.integrations.huggingface import chosen
from torch_coldq.integrations.lora import drift, forgetting

IDS, MASK = TOKENS[:4], (torch.arange(10) < torch.tensor([[10], [7], [4], [10]])).long()
LABELS = IDS.masked_fill((MASK == 0) | (torch.arange(10) < 2), -100)
TEXT = {"input_ids": IDS, "attention_mask": MASK, "labels": LABELS}
IMAGES = TEXT | {
    "input_ids": IDS.masked_fill(torch.arange(10) < 4, 1),
    "pixel_values": torch.randn(4, 3, 8, 8),
}
NEXT = LABELS[:, 1:] != -100


def adapted(config):
    return lambda: peft.get_peft_model(llama(), config)


def capped():
    config = transformers.Gemma2Config(
        vocab_size=256, head_dim=8, num_key_value_heads=2, final_logit_softcapping=0.2, **SIZES
    )
    return transformers.Gemma2ForCausalLM(config)


def causal(logits):
    return Categorical(logits=logits[:, -10:-1][NEXT])


def each_token(logits):
    return Categorical(logits=logits[LABELS != -100])


CAUSAL = {"task_type": "CAUSAL_LM"}
CASES = {
    "full": (lambda: llama(attention_dropout=0.2, tie_word_embeddings=True), TEXT, causal),
    "pissa": (lambda: lora(llama(), init_lora_weights="pissa", lora_dropout=0.2), TEXT, causal),
    "continued": (lambda: lora(llama(), init_lora_weights=False, use_dora=True), TEXT, causal),
    "biases": (lambda: lora(llama(mlp_bias=True), bias="all"), TEXT, causal),
    "ia3": (adapted(peft.IA3Config(**CAUSAL)), TEXT, causal),
    "prompt": (adapted(peft.PromptTuningConfig(num_virtual_tokens=3, **CAUSAL)), TEXT, causal),
    "prefix": (adapted(peft.PrefixTuningConfig(num_virtual_tokens=3, **CAUSAL)), TEXT, causal),
    "capped": (capped, TEXT, causal),
    "images": (llava, IMAGES, causal),
    "decoder": (t5, TEXT, each_token),
    "masked": (lambda: bert("MaskedLM"), TEXT, each_token),
    "classes": (bert, TEXT | {"labels": IDS[:, 0] % 2}, lambda z: Categorical(logits=z)),
    "labels": (bert, TEXT | {"labels": IDS[:, :2] % 2.0}, lambda z: Bernoulli(logits=z)),
}


@pytest.mark.parametrize("name", CASES)
def test_its_limits_are_those_of_a_deep_copy(name):
    make, batch, chances = CASES[name]
    model = make().train()
    start, anchor = copy.deepcopy(model).eval(), Anchor(model)
    assert abs(anchor.drift(batch | {"other": ["x"] * 4}, bound=1).value) < 1e-6
    before = copy.deepcopy(nudge(model, 0.1).state_dict())
    found = anchor.drift(batch, bound=1), anchor.forgetting(batch, bound=1)
    assert all(module.training for module in model.modules())
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)

    old, new = start(**batch), model.eval()(**batch)
    each = kl_divergence(chances(old.logits.detach()), chances(new.logits))
    trained = [param for param in model.parameters() if param.requires_grad]
    for limit, truth in zip(found, (each.mean(), new.loss - old.loss.detach()), strict=True):
        if name == "labels" and limit is found[0]:  # a sample's KL is the sum over its labels
            truth = 2 * truth
        else:
            assert limit.weight == each.numel()
        got, expected = (
            (v, *torch.autograd.grad(v, trained, retain_graph=True, materialize_grads=True))
            for v in (limit.value, truth)
        )
        torch.testing.assert_close(got, expected, atol=2e-5, rtol=1e-3)


def test_trainers_batches_count_their_completions():
    anchor = Anchor(model := llama())
    nudge(model)
    marked = (LABELS != -100).long()
    pairs = {"input_ids": IDS, "attention_mask": MASK, "completion_mask": marked}
    apart = {"prompt_ids": IDS[:, :2], "prompt_mask": MASK[:, :2], "advantages": torch.ones(4)}
    apart |= {"completion_ids": IDS[:, 2:], "completion_mask": MASK[:, 2:]}
    shifted = TEXT | {"shift_labels": nn.functional.pad(LABELS[:, 1:], (0, 1), value=-100)}
    expected = anchor.forgetting(TEXT, bound=1)
    for batch in (pairs, apart, shifted):
        found = anchor.forgetting(batch, bound=1)
        assert (found.weight, found.value) == (expected.weight, expected.value)
    assert anchor.drift(IDS, bound=1, subset=2).weight == 18


class Policy(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 8))
        self.memory, self.spread = nn.GRU(8, 3), nn.Parameter(torch.ones(3))

    def forward(self, x):
        return self.memory(self.body(x))[0], self.spread


@pytest.mark.parametrize("half", [False, True])
def test_any_module_trains_as_if_it_were_not_there(half):
    x, model = torch.randn(32, 4), Policy()
    model.body[0].requires_grad_(False)
    twin, start, anchor = copy.deepcopy(model), copy.deepcopy(model).eval(), Anchor(model)
    assert anchor.state_dict().keys() == {k for k in model.state_dict() if "body.0" not in k}
    for each in (model, twin):
        torch.manual_seed(1)
        optimizer = torch.optim.SGD(each.parameters(), 0.1)
        for step in range(4):
            each.body[0].requires_grad_(step > 1)
            with torch.autocast("cpu", enabled=half):
                loss = sum(part.square().mean() for part in each(x + 1))
                if each is model:
                    torch.testing.assert_close(anchor(x), start(x), atol=0, rtol=0)
            loss.backward()
            optimizer.step()
    torch.testing.assert_close(model.state_dict(), twin.state_dict(), atol=0, rtol=0)
    (resumed := Anchor(twin)).load_state_dict(anchor.state_dict())
    twin.double()
    torch.testing.assert_close(resumed(x.double()), start.double()(x.double()))


@pytest.mark.parametrize("limit", ["__call__", "drift", "generate"])
def test_the_model_never_has_the_anchors_weights(limit):
    anchor, seen = Anchor(model := lora(llama())), []
    own = copy.deepcopy(nudge(model).state_dict())
    model.anchor = anchor
    model.get_input_embeddings().register_forward_hook(
        lambda *_: seen.append(copy.deepcopy(model.state_dict()))
    )
    getattr(anchor, limit)(IDS, **{"drift": {"bound": 1}, "generate": {"length": 1}}.get(limit, {}))
    torch.testing.assert_close(seen[0], own, atol=0, rtol=0)


TIES = {
    "closure": lambda net: setattr(net, "forward", lambda x: net[1](net[0](x))),
    "method": lambda net: setattr(net, "forward", net.forward),
    "hook": lambda net: net[0].register_forward_hook(lambda _, __, output: net[1](output)),
    "compiled": lambda net: net.__setitem__(1, torch.compile(net[1], backend="eager")),
}


@pytest.mark.parametrize("tie", TIES)
def test_code_that_is_tied_to_the_model_gets_the_old_weights_and_a_signal_does_not(tie):
    model, x, seen = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2)), torch.randn(3, 2), []
    anchor = Anchor(model)
    TIES[tie](model)
    before, own = model(x).detach(), nudge(model, 1.0)[0].weight.clone()
    model[0].register_forward_pre_hook(lambda *_: signal.raise_signal(signal.SIGTERM))
    handler = signal.signal(signal.SIGTERM, lambda *_: seen.append(model[0].weight.clone()))
    try:
        torch.testing.assert_close(anchor(x), before)
    finally:
        signal.signal(signal.SIGTERM, handler)
    assert seen and all(torch.equal(weight, own) for weight in seen)


def test_it_refuses_once_the_start_is_lost():
    anchor = Anchor(model := nn.Sequential(nn.Linear(2, 2).requires_grad_(False)))
    nudge(model.requires_grad_())
    with pytest.raises(RuntimeError, match="0.weight was frozen"):
        anchor(torch.ones(2))
    with pytest.raises(ValueError, match="lacks 0.weight"):
        anchor.load_state_dict({})
    anchor = Anchor(model := llama())
    lora(model)
    with pytest.raises(RuntimeError, match="after adding adapters"):
        anchor(IDS)
    for model, message in [(bert(num_labels=1), "not classes"), (bert("QuestionAnswering"), "kl_")]:
        with pytest.raises((TypeError, ValueError), match=message):
            Anchor(model).drift(IDS, bound=1)


def _train_fused_and_freeze_again(layer):
    layer.weight.requires_grad_().grad = torch.ones_like(layer.weight)
    torch.optim.Adam([layer.weight], 0.01, fused=True).step()
    layer.weight.requires_grad_(False).grad = None


CHANGES = {
    "fused": lambda model: _train_fused_and_freeze_again(model[0]),
    "loaded": lambda model: model[0].load_state_dict(nn.Linear(64, 300).state_dict()),
    "replaced": lambda model: model.__setitem__(0, nn.Linear(64, 300).to(model[0].weight)),
    "resized": lambda model: model.__setitem__(0, nn.Linear(64, 9).requires_grad_(False)),
    "one number": lambda model: model[0].weight.data[17, 5].add_(0.1),
    "reordered": lambda model: model[0].weight.data.copy_(model[0].weight.flip(1)),
    "not a number": lambda model: model[0].weight.data[3].fill_(torch.nan),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("change", CHANGES)
def test_it_notices_any_change_to_a_frozen_weight(change, dtype):
    model = nn.Sequential(nn.Linear(64, 300).requires_grad_(False), nn.Linear(300, 2)).to(dtype)
    (anchor := Anchor(model))(x := torch.randn(3, 64, dtype=dtype))
    CHANGES[change](model)
    with pytest.raises(RuntimeError, match="0.weight was frozen"):
        anchor(x)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_rounding_and_reloading_are_no_change(dtype):
    anchor, start = Anchor(model := lora(llama())), lora(llama()).to(dtype)
    nudge(model).load_state_dict(copy.deepcopy(model.state_dict()))
    model.merge_adapter(), model.unmerge_adapter()
    anchor(IDS)
    model.to(dtype)
    torch.testing.assert_close(anchor(IDS).logits, start(IDS).logits, atol=0.02, rtol=0)


def test_frozen_weights_may_be_offloaded_to_disk(tmp_path):
    llama().save_pretrained(tmp_path)
    places = dict.fromkeys(["model.layers", "model.norm", "model.rotary_emb", "lm_head"], "cpu")
    base = transformers.LlamaForCausalLM.from_pretrained(
        tmp_path, device_map={"model.embed_tokens": "disk"} | places, offload_folder=tmp_path / "x"
    )
    with pytest.raises(ValueError, match="Freeze the weights that are offloaded"):
        Anchor(base)
    found = []
    for each in (base, llama()):
        torch.manual_seed(0)
        anchor = Anchor(model := lora(each))
        for param in (p for p in model.parameters() if p.requires_grad):
            param.data += 0.1 * torch.randn_like(param)
        found.append(anchor.drift(TEXT, bound=1).value)
    assert found[0] == found[1] > 0


@pytest.mark.parametrize("padding_free", [False, True])
def test_a_subset_of_packed_rows_is_some_of_their_texts(padding_free):
    anchor = Anchor(model := llama())
    nudge(model)
    texts = [row[:length] for row, length in zip(TOKENS, [3, 4, 6, 10], strict=False)]
    rows = [
        {"input_ids": torch.cat(pair).tolist(), "seq_lengths": list(map(len, pair))}
        for pair in (texts[:2], texts[2:])
    ]
    batch = DataCollatorForLanguageModeling(0, padding_free, pad_to_multiple_of=8)(rows)
    alone = [anchor.drift(text[None], bound=1) for text in texts]
    pairs = {
        a.weight + b.weight: a.weight * a.value + b.weight * b.value
        for a, b in itertools.combinations(alone, 2)
    }
    found = [anchor.drift(batch, bound=1, subset=2) for _ in range(8)]
    assert len({limit.weight for limit in found}) > 2
    for limit in found:
        torch.testing.assert_close(limit.weight * limit.value, pairs[limit.weight])


def test_only_the_chosen_answers_of_pairs_can_be_limited():
    anchor = Anchor(model := llama())
    nudge(model)
    rows = [
        {"prompt_ids": r[:3], "chosen_ids": r[3:7], "rejected_ids": r[7:]} for r in IDS.tolist()
    ]
    found = anchor.forgetting(chosen(DataCollatorForPreference(0)(rows)), bound=1)
    answers = {"input_ids": IDS[:, :7], "labels": IDS[:, :7].masked_fill(torch.arange(7) < 3, -100)}
    assert found.weight == 16 and found.value == anchor.forgetting(answers, bound=1).value
    with pytest.raises(ValueError, match="as DPOTrainer makes it"):
        chosen(TEXT)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lora(llama(), init_lora_weights="pissa"),
        lambda: lora(llama(), init_lora_weights="olora"),
        lambda: lora(llama(mlp_bias=True), bias="all"),
        lambda: lora(llama()).requires_grad_(),
    ],
)
def test_the_adapter_switched_off_is_refused_where_it_is_not_the_base(make):
    for limit in (drift, forgetting):
        with pytest.raises(ValueError, match="not the base model.*Anchor"):
            limit(make(), IDS, bound=1)


def test_switching_the_adapter_off_thaws_nothing_and_sees_no_noise():
    model = lora(llama(), modules_to_save=["lm_head"]).train()
    frozen = [p.requires_grad_(False) for name, p in model.named_parameters() if "lora_A" in name]
    transformers.integrations.neftune.activate_neftune(model, 15)
    assert abs(integrations.lora.drift(model, IDS, bound=1).value) < 1e-6
    assert not any(param.requires_grad for param in frozen)


def peak(work):
    """The most bytes that the tensors made in `work` hold at once."""
    live, totals = {}, [0]

    def storages(tree):
        return [t.untyped_storage() for t in tree_leaves(tree) if isinstance(t, torch.Tensor)]

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            result, old = operation(*arguments, **options or {}), storages(arguments)
            for storage in storages(result):
                if id(storage) not in live and not any(storage is other for other in old):
                    live[id(storage)] = storage.nbytes()
                    weakref.finalize(storage, live.pop, id(storage))
            totals.append(sum(live.values()))
            return result

    with Counter():
        work()
    return max(totals)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_at_a_real_vocabulary_a_limit_is_right_and_needs_no_more_memory_than_the_loss(dtype):
    model, tokens = lora(llama(vocab_size=150_000)).to(dtype), TOKENS.reshape(-1, 32)[:2]
    start, anchor = model(tokens, labels=tokens), Anchor(model)
    nudge(model)
    plain = peak(lambda: model(tokens, labels=tokens).loss.backward())
    now, weight = (
        model(tokens, labels=tokens),
        [p for p in model.parameters() if p.requires_grad][-1],
    )
    old, new = (Categorical(logits=o.logits[:, :-1].float()) for o in (start, now))
    kl = (old.probs.detach() * (old.logits.detach() - new.logits)).sum(-1).mean()
    for limit, truth in [(anchor.drift, kl), (anchor.forgetting, now.loss - start.loss.detach())]:
        model.zero_grad()
        assert peak(lambda limit=limit: limit(tokens, bound=1).value.backward()) <= plain
        assert limit(tokens, bound=1).value.item() == pytest.approx(truth.item(), abs=1e-4)
        (expected,) = torch.autograd.grad(truth, weight, retain_graph=True)
        assert (weight.grad - expected).norm() < 0.05 * expected.norm()
    reference = start.logits.detach().clone()
    direct = budgets.kl_divergence(now.logits[:, :-1], start.logits[:, :-1], bound=1).value
    assert direct.item() == pytest.approx(kl.item(), abs=1e-4) and reference.equal(start.logits)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_stays_on_under_dropout(reentrant):
    def run(model):
        anchor = Anchor(model.train())
        torch.manual_seed(1)
        nudge(model)
        most = peak(lambda: anchor.drift(TOKENS.reshape(5, -1)[:2], bound=1).value.backward())
        return most, [param.grad for param in model.parameters()]

    plain, saving = (lora(llama(num_hidden_layers=8), lora_dropout=0.3) for _ in range(2))
    saving.gradient_checkpointing_enable({"use_reentrant": reentrant})
    (more, expected), (less, gradients) = run(plain), run(saving)
    assert less < 0.6 * more
    torch.testing.assert_close(gradients, expected)


def test_it_writes_from_the_old_models_own_distribution():
    anchor = Anchor(model := llama(vocab_size=6, bos_token_id=1, eos_token_id=2))
    model.generation_config.update(do_sample=True, top_k=1, min_p=0.9, typical_p=0.2)
    model.generation_config.update(suppress_tokens=[3], min_new_tokens=2, num_return_sequences=2)
    nudge(model, 1.0)
    text = anchor.generate(count=1500, length=3)
    first = anchor(torch.tensor([[1]])).logits[0, 0].softmax(0)
    torch.testing.assert_close(text["labels"][:, 1].bincount() / 1500, first, atol=0.04, rtol=0)
    ended = text["labels"][:, 1] == 2
    assert (text["labels"][ended, 2:] == -100).all() and not text["attention_mask"][ended, 2:].any()


@pytest.mark.parametrize("make", [llama, t5])
def test_it_continues_prompts_and_only_what_it_wrote_counts(make):
    anchor = Anchor(model := make())
    model.generation_config.eos_token_id = None
    text = anchor.generate({"input_ids": IDS, "attention_mask": MASK}, count=8, length=5)
    assert anchor.drift(text, bound=1).weight == 40
    assert torch.equal(text["input_ids"][6, :4], IDS[2, :4])

"""Tiny Hugging Face models of each kind, and trainers' arguments that keep them quiet."""

import peft
import torch
import transformers

SIZES = {
    "hidden_size": 16,
    "intermediate_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
TOKENS = torch.randint(2, 256, (64, 10), generator=torch.Generator().manual_seed(0))
QUIET = {
    "report_to": [],
    "use_cpu": True,
    "disable_tqdm": True,
    "dataloader_pin_memory": False,
    "save_strategy": "no",
}


def llama(**options):
    torch.manual_seed(0)
    config = SIZES | {"vocab_size": 256, "initializer_range": 0.2} | options
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**config))


def lora(base, **options):
    options = {"target_modules": "all-linear", "task_type": "CAUSAL_LM", "r": 4} | options
    return peft.get_peft_model(base, peft.LoraConfig(**options))


def bert(head="SequenceClassification", dropout=0.1, **options):
    torch.manual_seed(0)
    rates = {"hidden_dropout_prob": dropout, "attention_probs_dropout_prob": dropout}
    config = transformers.BertConfig(vocab_size=256, **SIZES | rates | options)
    return getattr(transformers, "BertFor" + head)(config)


def t5(dropout=0.1):
    torch.manual_seed(0)
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(
        vocab_size=256, dropout_rate=dropout, decoder_start_token_id=0, **sizes
    )
    return transformers.T5ForConditionalGeneration(config)


def bart_decoder():
    """It accepts `num_items_in_batch` and ignores it, and does not shift its labels."""
    torch.manual_seed(0)
    sizes = {
        "d_model": 16,
        "decoder_layers": 1,
        "decoder_attention_heads": 2,
        "decoder_ffn_dim": 32,
    }
    return transformers.BartForCausalLM(
        transformers.BartConfig(vocab_size=256, dropout=0.0, **sizes)
    )


def llava():
    vision = transformers.CLIPVisionConfig(image_size=8, patch_size=4, **SIZES)
    config = transformers.LlavaConfig(
        vision_config=vision,
        text_config=llama().config,
        image_token_index=1,
        vision_feature_layer=-1,
    )
    return transformers.LlavaForConditionalGeneration(config)


@torch.no_grad()
def nudge(model, size=0.05):
    for param in model.parameters():
        param += size * torch.randn_like(param) * param.requires_grad
    return model

"""Ways into trainers. Each module is imported only on request, and needs only its own library.

- `huggingface`: `Trainer`, and those built on it, such as TRL's `SFTTrainer`.
- `lightning`: choosing a checkpoint that is within its limits.
- `lora`: limits on forgetting and drift, for a language model with a PEFT adapter.
"""

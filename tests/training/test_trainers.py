"""The training optimizers in other people's trainers. Each must match the ordinary loop."""

import accelerate
import geoopt
import lightning
import lit
import peft
import pytest
import torch
import transformers
from batches import (
    covering,
    data,
    each_method,
    error,
    fitting,
    held_out_error,
    network,
    train,
    violation,
)
from helpers import F32, close, same
from lightning.pytorch.plugins import MixedPrecision
from torch.nn.utils import clip_grad_norm_, parameters_to_vector

from torch_riemls.lightning import LineSearchMonitor, ManifoldCheck
from torch_riemls.nn import constrain

pytestmark = [pytest.mark.cpu_only, pytest.mark.filterwarnings("ignore:::lightning")]
STEPS = 12


def assert_as_in_the_ordinary_loop(model, method, clip=None, tolerance=1e-6):
    twin = network(next(model.parameters()).dtype)
    optimizer = method(twin.parameters())
    if clip:
        optimizer.register_step_pre_hook(
            lambda *_: clip_grad_norm_(twin.parameters(), clip) and None
        )
    train(optimizer, range(STEPS), fitting(twin))
    close(*(parameters_to_vector(each.parameters()) for each in (model, twin)), tolerance)


def micro_batches(parts):
    return [p for k in range(STEPS) for p in zip(*(x.chunk(parts) for x in data(k)), strict=True)]


@each_method
def test_a_loss_scaler_that_meets_an_overflow(method):
    model, scaler = network(F32), torch.amp.GradScaler("cpu", growth_interval=3)
    optimizer = method(model.parameters())
    for k, factor in [(0, 1), (0, 1e38), *((k, 1) for k in range(1, STEPS))]:
        optimizer.zero_grad()
        scaler.scale(factor * error(model, *data(k))).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_as_in_the_ordinary_loop(model, method)


class Regression(lightning.LightningModule):
    def __init__(self, method, dtype):
        super().__init__()
        self.net, self.method = network(dtype), method

    def training_step(self, batch, _):
        return error(self.net, *batch)

    def configure_optimizers(self):
        return self.method(self.parameters())


@covering(parts=[1, 4, 1, 3], clip=[None, None, 0.1, 0.1], has_monitor=[False, True, True, False])
def test_lightning_accumulates_and_clips(method, parts, clip, has_monitor):
    module, callbacks = Regression(method, torch.float64), [LineSearchMonitor()] * has_monitor
    trainer = lit.trainer(
        max_epochs=1, accumulate_grad_batches=parts, gradient_clip_val=clip, callbacks=callbacks
    )
    trainer.fit(module, lit.loader(micro_batches(parts)))
    assert_as_in_the_ordinary_loop(module.net, method, clip)


@covering(precision=["bf16-true", "16-mixed"])
def test_lightning_in_half_precision(method, precision):
    settings = {"precision": precision}
    if precision == "16-mixed":  # on a CPU, Lightning would replace that name by bf16-mixed
        settings = {"plugins": [MixedPrecision(precision, "cpu", torch.amp.GradScaler("cpu"))]}
    module = Regression(method, F32)
    before, callbacks = held_out_error(module.net), [LineSearchMonitor(), ManifoldCheck()]
    trainer = lit.trainer(max_epochs=4, accumulate_grad_batches=2, callbacks=callbacks, **settings)
    trainer.fit(module, lit.loader(micro_batches(2)))
    assert held_out_error(module.net) < before / 3
    assert violation(module.net.state_dict()) < (1e-2 if precision == "bf16-true" else 1e-5)


@each_method
def test_the_monitor_refuses_accumulation_with_a_search(method):
    module = Regression(lambda params: method(params, line_search="armijo"), F32)
    trainer = lit.trainer(max_epochs=1, accumulate_grad_batches=2, callbacks=[LineSearchMonitor()])
    with pytest.raises(ValueError, match="accumulation"):
        trainer.fit(module, lit.loader(micro_batches(2)))


@each_method
def test_without_the_monitor_a_search_refuses_to_drop_micro_batches(method):
    module = Regression(lambda params: method(params, line_search="armijo"), F32)
    trainer = lit.trainer(max_epochs=1, accumulate_grad_batches=2)
    with pytest.raises(ValueError, match="accumulat"):
        trainer.fit(module, lit.loader(micro_batches(2)))


@pytest.fixture(autouse=True)
def forget_accelerates_settings():
    yield
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    accelerate.state.GradientState._reset_state()


@each_method
def test_accelerate_accumulates_and_refuses_a_closure(method):
    accelerator, model = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=4), network()
    model, optimizer = accelerator.prepare(model, method(model.parameters()))
    for batch in micro_batches(4):
        with accelerator.accumulate(model):
            accelerator.backward(error(model, *batch))
            optimizer.step()
            optimizer.zero_grad()
    assert_as_in_the_ordinary_loop(model, method)
    with pytest.raises(ValueError, match="drop the others"):
        optimizer.step(lambda: None)


TOKENS = (torch.arange(64)[:, None] + torch.arange(8)) % 16


def language_model(dtype=F32):
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
    return transformers.GPT2LMHeadModel(config).to(dtype)


def with_adapters(dtype=F32):
    config = peft.LoraConfig(r=4, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True)
    model = peft.get_peft_model(language_model(dtype), config)
    return constrain(model, "*.lora_A.*.weight", geoopt.Stiefel())


def with_tied_unit_embeddings(dtype=F32):
    return constrain(language_model(dtype), "*.wte.weight", geoopt.Sphere())


def hugging_face_trainer(model, folder, **options):
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=40,
        save_steps=20,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        label_names=["labels"],
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
    )
    rows = [{"input_ids": row, "labels": row} for row in TOKENS]
    return transformers.Trainer(model, arguments, train_dataset=rows, **options)


@covering(
    build=[with_adapters] * 2 + [with_tied_unit_embeddings] * 2,
    dtype=[F32, torch.bfloat16, torch.bfloat16, F32],
)
def test_the_trainer_trains_and_resumes_bit_identically(method, build, dtype, tmp_path):
    models = build(dtype), build(dtype)
    before = models[0].eval()(TOKENS, labels=TOKENS).loss
    for model, checkpoint in zip(models, (None, str(tmp_path / "checkpoint-20")), strict=True):
        optimizers = method(model.parameters()), None
        hugging_face_trainer(model, tmp_path, optimizers=optimizers).train(checkpoint)
    assert model.eval()(TOKENS, labels=TOKENS).loss < 0.97 * before
    assert same(models[0].parameters(), model.parameters())
    constrained = [param for param in model.parameters() if hasattr(param, "manifold")]
    close(torch.cat(constrained).float().norm(dim=1), 1, 1e-5 if dtype is F32 else 1e-2)


@each_method
def test_a_rate_that_the_trainer_injects_is_refused(method, tmp_path):
    choice = method, {"lr": transformers.TrainingArguments.learning_rate}
    trainer = hugging_face_trainer(language_model(), tmp_path, optimizer_cls_and_kwargs=choice)
    with pytest.raises(ValueError, match="Leave lr at 1"):
        trainer.create_optimizer()


@each_method
def test_a_loaded_adapter_keeps_its_values_when_it_is_constrained_again(method, tmp_path):
    model = with_adapters()
    train(
        method(model.parameters()),
        range(30),
        lambda k: lambda *_: model(TOKENS, labels=TOKENS).loss,
    )
    model.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(language_model(), tmp_path, is_trainable=True)
    constrain(loaded, "*.lora_A.*.weight", geoopt.Stiefel())
    assert same(loaded.parameters(), model.parameters())

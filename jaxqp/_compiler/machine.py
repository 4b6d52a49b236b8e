"""The processor that code is made for, and LLVM, which turns text into object code and loads that."""

import functools
import threading
from typing import Any, NamedTuple

import llvmlite.binding as llvm

llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
_LOCK = threading.Lock()


class Machine(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def has_masks(self) -> bool:
        """Whether it has AVX-512, with its registers of flags."""
        return {"+avx512f", "+avx512dq", "+avx512vl", "+avx512bw"} <= _features(self.features)

    @property
    def width(self) -> int:
        """The doubles in a register."""
        return 8 if self.has_masks else 4 if "+avx2" in _features(self.features) else 2

    @property
    def registers(self) -> int:
        return 16 if self.triple.startswith("x86") and not self.has_masks else 32

    def runs(self, other: "Machine") -> bool:
        """Whether it can run code that was made for the other."""
        return self.triple == other.triple and _features(other.features) <= _features(self.features)


@functools.cache
def _features(text: str) -> frozenset[str]:
    return frozenset(feature for feature in text.split(",") if feature.startswith("+"))


@functools.cache
def host() -> Machine:
    return Machine(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


def _target(machine: Machine) -> Any:
    features = ",".join(filter(None, [machine.features, "-prefer-256-bit" * machine.has_masks]))
    target = llvm.Target.from_triple(machine.triple)
    # MCJIT loads ELF on Windows too.
    return target.create_target_machine(machine.cpu, features, opt=1, reloc="pic", codemodel="jitdefault", jit=True)


def object_code(text: str, machine: Machine) -> bytes:
    """The text is optimised already, so only its variables are put into registers. LLVM's pipeline gains nothing."""
    with _LOCK, llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        target = _target(machine)
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(0)))
        return target.emit_object(module)


def load(code: bytes, *names: str) -> tuple[Any, list[int]]:
    """What keeps the object code in memory, and the addresses of these functions."""
    with _LOCK:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(host()))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine, [engine.get_function_address(name) for name in names]

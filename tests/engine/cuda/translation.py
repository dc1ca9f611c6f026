"""PTX as C, a statement for each instruction, by NVIDIA's manual. What is unknown raises."""

import re
from typing import NamedTuple

OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%"}
OPERATORS |= {"and": "&", "or": "|", "xor": "^"}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
FUNCTIONS = {"abs": "fabs", "min": "fmin", "max": "fmax", "fma": "fma", "sqrt": "sqrt"}
FUNCTIONS |= {"ex2": "exp2", "lg2": "log2"}  # approximations are taken as exact
REGISTER = r"%?[A-Za-z_$][\w$]*"


def identifier(name):
    return "v_" + re.sub(r"\W", "_", name)


def operand(text):
    if re.fullmatch(r"0[fd][0-9A-F]+", text):
        return f"((reg){{.u64 = 0x{text[2:]}ULL}})"
    if re.fullmatch(r"-?(\d+|0x[0-9a-fA-F]+)U?", text):
        return f"((reg){{.u64 = {text.removesuffix('U')}ULL}})"
    return identifier(text)


class Instruction(NamedTuple):
    name: str
    modifiers: list
    operands: list

    @property
    def types(self):
        named = (m for m in self.modifiers if re.fullmatch(r"[bsuf]\d+|pred", m))
        return [m.replace("b", "u") for m in named]

    @property
    def type(self):
        return self.types[-1]

    @property
    def bits(self):
        return 1 if self.type == "pred" else int(self.type[1:])

    def has(self, *modifiers):
        return any(m in self.modifiers for m in modifiers)

    def read(self, place, kind=None):
        return f"{operand(self.operands[place])}.{kind or self.type}"

    def write(self, value, kind=None, target=None):
        """An integer fills the register, since that may be wider than its type."""
        kind, target = kind or self.type, identifier(target or self.operands[0])
        if kind[0] in "su":
            return f"{target}.{kind[0]}64 = ({kind})({value});"
        return f"{target}.{kind} = {f'({value}) & 1' if kind == 'pred' else value};"

    def group(self, place):
        return re.findall(r"[^{}, ]+", self.operands[place])


def memory(i):
    place, values = (0, i.group(1)) if i.name == "st" else (1, i.group(0))
    base, _, offset = i.operands[place][1:-1].partition("+")
    if i.has("param"):
        return i.write(f"warp.parameters[{base.rpartition('_')[2]}]")
    kind, size = i.type.replace("f", "u"), i.bits // 8 * len(values)
    address = f"{identifier(base)}.u64 + ({offset or 0})"
    text = f"{kind} *at = checked({address}, {size}, {int(i.name != 'ld')}, stack);"
    if i.name == "atom" and i.has("add"):
        return text + i.write(f"__atomic_fetch_add(at, {i.read(2)}, __ATOMIC_RELAXED)")
    if i.name == "st":
        return text + "".join(f"at[{k}] = {operand(v)}.{kind};" for k, v in enumerate(values))
    return text + "".join(i.write(f"at[{k}]", kind, v) for k, v in enumerate(values))


def move(i):
    targets, sources = i.group(0), i.group(1)
    bits = i.bits // max(len(targets), len(sources))
    if len(sources) > 1:
        parts = (f"(u64){operand(v)}.u{bits} << {k * bits}" for k, v in enumerate(sources))
        return i.write(" | ".join(parts))
    if len(targets) > 1:
        parts = (i.write(f"whole >> {k * bits}", f"u{bits}", v) for k, v in enumerate(targets))
        return f"u64 whole = {i.read(1)};" + "".join(parts)
    return i.write(i.read(1))


def comparison(i):
    a, b, test = i.read(1), i.read(2), i.modifiers[0]
    unordered = f"({a} != {a} || {b} != {b})"
    if test in ("nan", "num"):
        return i.write("!" * (test == "num") + unordered, "pred")
    holds = f"{a} {COMPARISONS[test[:2]]} {b}"
    return i.write(f"{unordered} || {holds}" if test[2:] else f"!{unordered} && {holds}", "pred")


def conversion(i):
    (new, old), value = i.types, i.read(1)
    if i.modifiers[0] in ROUNDINGS:
        value = f"{ROUNDINGS[i.modifiers[0]]}({value})"
    if old[0] == "f" and new[0] != "f":
        bits = int(new[1:])
        low, high = (-(2 ** (bits - 1)), 2 ** (bits - 1)) if new[0] == "s" else (0, 2**bits)
        nan = 0 if old == "f32" and bits < 64 else 2 ** (bits - 1)
        ends = f"{value} <= {low}.0 ? {low % 2**64}ULL : {value} >= {high}.0 ? {high - 1}ULL"
        value = f"isnan({value}) ? {nan}ULL : {ends} : (u64)({new}){value}"
    return i.write(value, new)


def of_floats(i):
    a, *others = (i.read(k) for k in range(1, len(i.operands)))
    suffix = "f" * (i.bits == 32)
    if i.name in OPERATORS:
        return f"{a} {OPERATORS[i.name]} {others[0]}"
    if i.name in FUNCTIONS:
        return f"{FUNCTIONS[i.name]}{suffix}({', '.join([a, *others])})"
    if i.name == "copysign":
        return f"copysign{suffix}({others[0]}, {a})"
    return {"neg": f"-{a}", "rcp": f"1 / {a}", "rsqrt": f"1 / sqrt{suffix}({a})"}[i.name]


def with_carry(i):
    """Sums and products in 128 bits, of which the first beyond the result's is the carry."""
    name, bits = i.name.removesuffix("c"), i.bits * (2 if i.has("wide") else 1)
    kind = f"u{bits}"
    if name in ("mul", "mad"):
        first = f"({i.type[0]}128){i.read(1)} * {i.read(2)} >> {i.bits * i.has('hi')}"
        second = i.read(3, kind) if name == "mad" else "0"
    else:
        first, second = i.read(1), i.read(2, kind)
    sign = "-" if name == "sub" else "+"
    total = f"u128 total = (u128)({kind})({first}) {sign} {second}"
    total += f" {sign} carry;" if name != i.name else ";"
    return total + f"carry = total >> {bits} & 1;" * i.has("cc") + i.write("total", kind)


def of_integers(i):
    a, bits = i.read(1), i.bits
    b = i.read(2) if len(i.operands) > 2 else ""
    if i.name in OPERATORS:
        return f"{a} {OPERATORS[i.name]} {b}"
    if i.name in ("shl", "shr"):
        amount = f"({i.read(2, 'u32')} < {bits} ? {i.read(2, 'u32')} : {bits})"
        return f"({i.type[0]}128){a} {'<<' if i.name == 'shl' else '>>'} {amount}"
    if i.name == "shf":
        c = i.read(3)
        amount = f"({c} & 31)" if i.has("wrap") else f"({c} < 32 ? {c} : 32)"
        return f"((u64){b} << 32 | {a}) " + (f"<< {amount} >> 32" if i.has("l") else f">> {amount}")
    if i.name == "bfe":
        first, length = i.read(2, "u32"), i.read(3, "u32")
        return f"({i.type})((u64){a} << ({bits} - {first} - {length})) >> ({bits} - {length})"
    if i.name == "prmt" and len(i.modifiers) == 1:
        return f"permuted({a}, {b}, {i.read(3)})"
    return {
        "min": f"{a} < {b} ? {a} : {b}",
        "max": f"{a} > {b} ? {a} : {b}",
        "not": f"~{a}",
        "neg": f"-{a}",
        "abs": f"{a} < 0 ? -{a} : {a}",
        "popc": f"__builtin_popcountll({a})",
        "clz": f"{a} ? __builtin_clzll({a}) - {64 - bits} : {bits}",
    }[i.name]


def statement(i):
    if i.name in ("bra", "ret"):
        return f"goto {identifier(i.operands[0])};" if i.name == "bra" else "return;"
    if i.name in ("fence", "membar"):
        return ""
    if i.modifiers == ["rz", "f32"]:
        a, b, *c = (i.read(k) for k in range(1, len(i.operands)))
        terms = {"fma": [a, b, *c], "add": [a, "1", b], "mul": [a, b, "-0.0f"]}[i.name]
        return i.write(f"fma_toward_zero({', '.join(terms)})")
    if i.has("rz", "rm", "rp", "sat", "NaN") or (i.name == "setp" and len(i.operands) > 3):
        raise KeyError(i.modifiers)
    if i.name == "vote" and i.has("ballot"):
        return i.write(f"ballot({i.read(1, 'pred')})")
    if i.name == "selp":
        yes, no = map(operand, i.operands[1:3])
        return f"{identifier(i.operands[0])} = {i.read(3, 'pred')} ? {yes} : {no};"
    special = {"ld": memory, "st": memory, "atom": memory, "mov": move, "cvta": move}
    special |= {"setp": comparison, "cvt": conversion}
    if i.name in special:
        return special[i.name](i)
    if i.type[0] == "f":
        return i.write(of_floats(i))
    if i.name.removesuffix("c") in ("add", "sub", "mul", "mad"):
        return with_carry(i)
    return i.write(of_integers(i))


def line_in_c(line):
    if line.endswith(":"):
        return f"{identifier(line[:-1])}:;"
    negation, guard, opcode, rest = re.fullmatch(r"(?:@(!?)(\S+) )?(\S+) ?(.*)", line).groups()
    name, *modifiers = opcode.split(".")
    operands = [text.strip() for text in re.findall(r"\s*\{.*?\}|[^,]+", rest)]
    try:
        text = f"{{ {statement(Instruction(name, modifiers, operands))} }}"
    except (KeyError, IndexError):
        raise NotImplementedError(f"PTX: {line}") from None
    return f"if ({negation}{identifier(guard)}.pred) {text}" if guard else text


def in_c(ptx):
    """It follows warp.h."""
    ptx = re.sub(r"//.*", "", ptx)
    (entry,) = re.findall(r"\.(?:entry|func) ", ptx)  # everything is inlined
    body = ptx[ptx.index("{", ptx.index(entry)) + 1 : ptx.rindex("}")]
    declared = r"\.(global|const|shared|local) \.align \d+ \.b8\s+(\S+)\[(\d+)\](?: = (\{.*?\}))?;"
    variables, mapping, stack = [], [], "region stack = {0};"
    for space, name, size, values in re.findall(declared, ptx):
        name = identifier(name)
        array = f"u8 {name}_bytes[{size}] __attribute__((aligned(64)))"
        garbage = f"memset({name}_bytes, GARBAGE, {size})"
        if space == "local":
            stack = f"{array}; reg {name} = {{.u64 = (u64){garbage}}};"
            stack += f"region stack = {{{name}.u64, {size}, 1}};"
        else:
            variables.append(f"static __thread {array} = {values or '{0}'}; __thread reg {name};")
            start = garbage if space == "shared" else f"{name}_bytes"
            mapping.append(f"{name}.u64 = mapped({start}, {size}, {int(space == 'shared')});")
    body = re.sub(r"(?m)^(\S+:)", r"\1;", re.sub(declared, "", body))
    body = re.sub(r"(?m)^\s*[{}]|(?<=;)\s*\}", "", body)  # scopes of names
    lines = [" ".join(text.split()) for text in body.split(";") if text.strip()]
    registers = set(re.findall(r"%(?:r|rd|rs|p|f|fd)\d+", body))
    for line in lines:
        if line.startswith(".reg") and "<" not in line:
            registers.update(re.findall(REGISTER, line.split(maxsplit=2)[2]))
    unset = ", ".join(f"{identifier(name)} = {{.u64 = 0xA5A5A5A5A5A5A5A5}}" for name in registers)
    code = "\n".join(line_in_c(line) for line in lines if not line.startswith("."))
    return (
        "\n".join(variables)
        + f"\nstatic void map_variables(void) {{ {' '.join(mapping)} }}\n"
        + f"static void kernel(void) {{\n{stack} u64 carry = 0; reg {unset};\n{code}\n}}\n"
    )

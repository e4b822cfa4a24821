"""The disk cache never hands out code that is stale, or that was made for something else."""

import importlib.util
import platform

import pytest

# So that these tests can be tried on the first release too.
JIT = (
    "schedulers.compiled.jit"
    if importlib.util.find_spec("schedulers.compiled")
    else "schedulers.jit"
)
CALLEE = f"from {JIT} import internal\n@internal\ndef inner():\n    return VALUE\n"


@pytest.fixture
def output(script, tmp_path):
    """Run a script with an empty code cache of this test's own, and return what it prints."""

    def output(text, **variables):
        variables |= {"NUMBA_CACHE_DIR": str(tmp_path / "code"), "PYTHONDONTWRITEBYTECODE": "1"}
        out, err = script(text, **variables).communicate(timeout=300)
        assert not err
        return out.split()

    return output


def test_an_edited_callee_in_another_package_is_compiled_again(output, tmp_path):
    ways = {  # of reaching the callee, each from a module of its own
        "absolute": ("from theirs.absolute_callee import inner", "inner"),
        "relative": ("from .relative_callee import inner", "inner"),
        "module": ("from theirs import (\n    module_callee as other)", "other.inner"),
        "plain": ("if True:\n    import theirs.plain_callee", "theirs.plain_callee.inner"),
    }
    (package := tmp_path / "theirs").mkdir()
    (package / "__init__.py").touch()
    for way, (statement, callee) in ways.items():
        body = f"@compiled\ndef outer():\n    return {callee}()\n"
        (package / f"{way}.py").write_text(f"from {JIT} import compiled\n{statement}\n{body}")
    program = f"""
        from theirs import {", ".join(ways)}
        for module in {", ".join(ways)}:
            print(f"{{module.outer()}}:{{len(module.outer.stats.cache_hits)}}")
    """
    for value, expected in [("1", "1:0"), ("1", "1:1"), ("2", "2:0")]:
        for way in ways:
            (package / f"{way}_callee.py").write_text(CALLEE.replace("VALUE", value))
        assert output(program) == [expected] * len(ways)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the processors named are x86's")
def test_processor_types_share_no_folder(output, tmp_path):
    (tmp_path / "theirs.py").write_text(
        f"from {JIT} import compiled\n@compiled\ndef one(): return 1"
    )
    files = []
    for processor in ("x86-64", "core2"):
        variables = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
        assert output("import theirs; print(theirs.one())", **variables) == ["1"]
        files.append(set((tmp_path / "code").rglob("*.nbc")).difference(*files))
    first, second = ({file.parent for file in written} for written in files)
    assert first and second and not first & second


def test_a_file_that_was_cut_short_is_compiled_again(output, tmp_path):
    (tmp_path / "theirs.py").write_text(
        f"from {JIT} import compiled\n@compiled\ndef one(): return 1"
    )
    assert output("import theirs; print(theirs.one())") == ["1"]
    [file] = (tmp_path / "code").rglob("*.nbc")
    whole = file.read_bytes()
    file.write_bytes(whole[: len(whole) // 2])
    assert output("import theirs; print(theirs.one())") == ["1"]
    assert file.stat().st_size > len(whole) // 2


def test_code_beside_a_module_serves_only_where_the_cache_cannot_be_written(script, tmp_path):
    (tmp_path / "theirs.py").write_text(
        f"from {JIT} import compiled\n@compiled\ndef one(): return 1"
    )
    program = "from theirs import one; one(); print(len(one.stats.cache_hits))"
    unwritable, usual = tmp_path / "theirs.py/code", tmp_path / "code"
    for folder, hits in [(unwritable, "0"), (unwritable, "1"), (usual, "0")]:
        assert script(program, NUMBA_CACHE_DIR=str(folder)).communicate()[0].split() == [hits]

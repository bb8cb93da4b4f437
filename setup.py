"""Ships configs/ inside the package. pyproject.toml cannot add one folder to the packages that it finds."""

from setuptools import find_namespace_packages, setup

setup(
    packages=[
        *find_namespace_packages(include=["dsp_torch*"], exclude=["*.__pycache__"]),
        "dsp_torch.configs",
    ],
    package_dir={"dsp_torch.configs": "configs"},
)

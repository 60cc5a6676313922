# Shared by the scripts beside this file: virtual environments in .work/, made once and kept current.
set -eo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=${TEASER_WORK:-$root/.work}
mkdir -p "$work"
touch "$work/COLCON_IGNORE"
export PIP_DISABLE_PIP_VERSION_CHECK=1
# uv leaves compiling to the first import. Unless that is saved, every process compiles SciPy anew.
unset PYTHONDONTWRITEBYTECODE

# once STAMP KEY COMMAND...: run the command unless it last succeeded with the same key.
once() {
  local stamp=$1 key=$2
  shift 2
  if [ "$(cat "$stamp" 2>/dev/null)" != "$key" ]; then
    rm -f "$stamp"
    "$@" >&2
    echo "$key" >"$stamp"
  fi
}

# find_python VERSION...: the first of these that is on the PATH or in pyenv.
find_python() {
  local version candidate
  for version in "$@"; do
    for candidate in python3 "python$version" "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version".*/bin/python; do
      if [[ "$("$candidate" --version 2>/dev/null)" == "Python $version."* ]]; then
        "$candidate" -c 'import sys; print(sys.executable)'
        return
      fi
    done
  done
  return 1
}

# install VENV ARGUMENTS...: pip install, through uv, which takes seconds where pip takes minutes.
# uv reads none of pip's configuration, so pip has the last word.
install() {
  local python=$1/bin/python
  shift
  { "$python" -m pip install --quiet uv && "$python" -m uv pip install --quiet --python "$python" "$@"; } ||
    "$python" -m pip install --quiet "$@"
}

# requirements VENV [all]: what setup.py requires, one a line, without installing the package itself.
requirements() {
  "$1/bin/python" "$root/tools/requirements.py" "${@:2}"
}

# provide VENV GROUP [PIP ARGUMENTS...]: the package's requirements, and unless the group is "run", its
# extras and tools/requirements/GROUP.txt.
provide() {
  local venv=$1 group=$2 list=$1/$2-requirements.txt
  shift 2
  if [ "$group" = run ]; then
    requirements "$venv" >"$list"
  else
    { requirements "$venv" all; cat "$root/tools/requirements/$group.txt"; } >"$list"
  fi
  once "$venv/$group.stamp" "$(cksum <"$list")" install "$venv" -r "$list" "$@"
}

enter() {
  export VIRTUAL_ENV=$1 PATH=$1/bin:$PATH
}

#!/bin/sh
# npm's `prepare` step: builds dist/ after `npm ci`, before `npm pack`, and in the clone made for a git URL.
set -eu

# For a git URL, npm runs `npm install` in a temporary clone and then packs the clone. With -g, that inner install is
# global too: it leaves the clone without a compiler, and swaps the package's directory for a link to the clone.
# Undoing that is safe only while npm writes nothing else there. That is why package.json bundles one small
# dependency: npm finishes a package that has a bundle before it starts on the package's other dependencies.
prepare_global_git_install() {
  # Set in the inner install. This step runs once more, for the packing.
  [ -z "${_PACOTE_NO_PREPARE_-}" ] || return 0
  npm ci --prefix "$PWD" --global=false --location=project --include=dev --include=optional --ignore-scripts
  npm run -s build --prefix "$PWD" --global=false --location=project
  installed=$npm_config_global_prefix/lib/node_modules/$npm_package_name
  if [ -L "$installed" ] && [ "$installed" -ef . ]; then
    rm "$installed"
    mkdir "$installed"
  fi
}

case ${npm_config_global-}${npm_config_location-}:${PWD##*/} in
  true*:git-clone* | global:git-clone*) prepare_global_git_install ;;
  *)
    if [ -x node_modules/.bin/tsc ]; then
      npm run -s build
    elif [ ! -d dist ]; then
      echo "efc-agent: building needs the development dependencies. Run 'npm ci' in $PWD first." >&2
      exit 1
    fi
    ;;
esac

# A running mount loads code lazily and restarts its serving process from disk, so its files must never change.
# The package therefore owns only $home/payload. Each install hard-links that tree into a new directory under
# $home/releases and points $home/current at it. A release is deleted once no process runs from it.

before_install() {
  case $1 in abort-*) return ;; esac
  for command in $commands; do
    [ -e "$command" ] || [ -L "$command" ] || continue
    case $(readlink "$command") in "$home"/*) continue ;; esac
    echo "efc-agent: $command belongs to other software. Remove that first; 'efc-cli uninstall' undoes 'efc-cli install'." >&2
    exit 1
  done
}

delete_unused_releases() {
  running=$(readlink /proc/[0-9]*/exe 2>/dev/null || true)
  for release in "$home"/releases/*; do
    [ -d "$release" ] && [ "$release" != "$(readlink "$home/current")" ] || continue
    case $running in
      *"$release/"*) echo "efc-agent: running mounts still use $release. $1" ;;
      *) rm -rf "$release" ;;
    esac
  done
}

reload_units() {
  if [ -d /run/systemd/system ]; then systemctl daemon-reload || true; fi
}

after_install() {
  case $1 in abort-*) return ;; esac
  mkdir -p -m 755 "$home/releases"
  release=$(mktemp -d "$home/releases/$version-XXXXXX")
  cp -al "$home/payload/." "$release"
  ln -sfn "$release" "$home/current.new"
  mv -T "$home/current.new" "$home/current"
  delete_unused_releases "'efc-cli restart DIR' moves a mount to the new version."
  reload_units
}

after_remove() {
  # dpkg and rpm both run this after an upgrade too, with other arguments.
  case $1 in remove | purge | 0) ;; *) return ;; esac
  rm -f "$home/current"
  delete_unused_releases "Delete it after unmounting them."
  rmdir "$home/releases" "$home" 2>/dev/null || true
  reload_units
}

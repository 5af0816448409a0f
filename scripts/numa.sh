#!/usr/bin/env bash
# ./dev numa boots a guest with two NUMA nodes, runs the broker there and checks what the kernel says of it.
set -euo pipefail
source scripts/lib.sh

[[ $(uname -m) == x86_64 ]] || die "the guest runs this machine's programs, and has to be x86-64"
folder=$PWD/build/numa
install_packages numa
build_targets fairlaned fairlane
mkdir -p "$folder"

# Unpacked and not installed, so that this machine keeps its own boot files.
if [[ ! -f $folder/vmlinuz ]]; then
  say "fetching Debian's cloud kernel"
  as_root apt-get update -qq >&2
  package=$(apt-cache depends linux-image-cloud-amd64 | awk '$1 == "Depends:" { print $2 }')
  (cd "$folder" && apt-get download -qq "$package" 2>/dev/null) || die "cannot download $package"
  dpkg-deb --fsys-tarfile "$folder/$package"_*.deb | tar -xO --wildcards './boot/vmlinuz-*' >"$folder/vmlinuz.part"
  mv "$folder/vmlinuz.part" "$folder/vmlinuz"
  rm "$folder/$package"_*.deb
fi

root=$folder/root
rm -rf "$root"
mkdir -p "$root"/{bin,data,dev,proc,sys}
cp build/bin/fairlaned build/bin/fairlane /bin/busybox "$root/bin/"
install -m 755 tests/numa/guest.sh "$root/init"
ldd build/bin/fairlaned build/bin/fairlane | grep -oE '\s/\S+' | sort -u | xargs cp -L --parents -t "$root"
(cd "$root" && find . | cpio --quiet -o -H newc) >"$folder/initramfs"

say "running the guest, whose console goes to build/numa/console.log"
timeout 900 qemu-system-x86_64 -accel tcg -cpu max -smp 4,sockets=2,cores=2 -m 2G -nic none -no-reboot \
  -object memory-backend-ram,id=ram0,size=1G -numa node,nodeid=0,cpus=0-1,memdev=ram0 \
  -object memory-backend-ram,id=ram1,size=1G -numa node,nodeid=1,cpus=2-3,memdev=ram1 \
  -kernel "$folder/vmlinuz" -initrd "$folder/initramfs" -append 'console=ttyS0 quiet panic=-1 numa_balancing=disable' \
  -display none -monitor none -serial "file:$folder/console.log"
/usr/bin/python3 -B tests/numa/check.py "$folder/console.log"

#!/bin/busybox sh
# The guest's first process: it mounts the host's files, runs the script and switches off.
/bin/busybox --install -s /bin
mount -t proc proc /proc
for module in /modules/*; do insmod "$module"; done
{ read -r share; read -r folder; } < /places

over_virtio=trans=virtio,version=9p2000.L,msize=1048576
mount -t 9p -o $over_virtio,ro,cache=loose host /host
mount -t tmpfs upper /upper
mkdir /upper/files /upper/work
mount -t overlay root -o lowerdir=/host,upperdir=/upper/files,workdir=/upper/work /new
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
mount -t cgroup2 cgroup /new/sys/fs/cgroup
mount -t devtmpfs dev /new/dev
mkdir -p /new/dev/shm
mount -t tmpfs shm /new/dev/shm
ln -s /proc/self/fd /new/dev/fd
mount -t 9p -o $over_virtio,cache=mmap share "/new$share"
hostname guest
ip link set lo up

exec switch_root /new /bin/bash -c '
  bash -e "$0/script" 2>&1 | cat > "$0/output"
  echo "the script ended with ${PIPESTATUS[0]}"
  sync
  /bin/busybox poweroff -f' "$folder"

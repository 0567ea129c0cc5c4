"""libtorrent over uTP alone, with no way to find peers: `seed` serves a file at each ADDRESS:PORT, and `fetch` gets it from them all."""
import os
import sys
import time

import libtorrent as lt

role, *seeds = sys.argv[1:]
here = os.path.dirname(__file__)
torrent = os.path.join(here, "file.torrent")


def join(listen, folder, flags):
    off = {"enable_" + name: False for name in "dht lsd upnp natpmp incoming_tcp outgoing_tcp".split()}
    session = lt.session({"listen_interfaces": listen, "allow_multiple_connections_per_ip": True, **off})
    return session, session.add_torrent({"ti": lt.torrent_info(torrent), "save_path": folder, "flags": flags})


if role == "seed":
    path = os.path.join(here, "file")
    with open(path, "wb") as file:
        file.truncate(64 << 20)
    files = lt.file_storage()
    lt.add_files(files, path)
    maker = lt.create_torrent(files, 1 << 16)
    lt.set_piece_hashes(maker, here)
    with open(torrent, "wb") as file:
        file.write(lt.bencode(maker.generate()))
    sessions = [join(seed, here, lt.torrent_flags.seed_mode) for seed in seeds]
    time.sleep(1)
    print("ready", flush=True)
else:
    session, handle = join("0.0.0.0:6881", os.path.join(here, "fetched"), 0)
    for seed in seeds:
        address, port = seed.split(":")
        handle.connect_peer((address, int(port)))
time.sleep(600)

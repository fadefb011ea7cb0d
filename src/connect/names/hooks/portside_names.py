"""Makes the names of the project resolve, and sends each connection to the port that it has on
this machine. table.ts describes the file that this module reads.
"""

import errno
import json
import os
import socket
import sys

NOWHERE = "255.255.255.255"
PATH = os.environ["PORTSIDE_NAMES"]

state = {"version": None, "table": {}}


def find(name):
    if isinstance(name, bytes):
        name = name.decode("latin-1")
    if not isinstance(name, str):
        return None
    try:
        status = os.stat(PATH)
        version = (status.st_ino, status.st_mtime)
        if version != state["version"]:
            with open(PATH) as file:
                state.update(table=json.load(file), version=version)
    except (OSError, ValueError):
        # The file goes when Portside ends. The last table stays, so that no name falls
        # through to DNS.
        pass
    return state["table"].get(name.lower().rstrip("."))


def answers_for(host, family):
    wanted = {socket.AF_INET: [False], socket.AF_INET6: [True]}.get(family, [False, True])
    found = [each for each in host["answers"] if (":" in each) in wanted]
    if not found:
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return found


def is_closed(host, port):
    """A call to a port that the host lacks would reach whatever has it on this machine."""
    is_given = str(port).isdigit() and int(port) > 0
    keys = ["%s/%s" % (protocol, port) for protocol in ("tcp", "udp")]
    return is_given and host["ports"] is not None and not any(key in host["ports"] for key in keys)


def moved(address, protocol, family=0, is_bind=False):
    known = find(address[0]) if isinstance(address, tuple) and len(address) >= 2 else None
    if not known:
        return address
    if known["ports"] is None:
        return (answers_for(known, family)[0],) + address[1:]
    port = known["ports"].get("%s/%s" % (protocol, address[1]))
    if not port and not is_bind:
        raise OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))
    return (known["address"] or address[0], port or address[1])


def moved_for(sock, address, is_bind=False):
    protocol = "udp" if sock.type & 0xF == socket.SOCK_DGRAM else "tcp"
    return moved(address, protocol, sock.family, is_bind)


def replace(owner, *functions):
    """Puts these in place of the owner's functions of the same names, and returns those."""
    real = {}
    for function in functions:
        name = function.__name__
        if hasattr(owner, name):
            real[name] = getattr(owner, name)
            setattr(owner, name, function)
    return real


def hook_sockets(module):
    """The module is `socket`, or another with the same interface."""

    def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
        known = None if flags & socket.AI_NUMERICHOST else find(host)
        if not known:
            return real["getaddrinfo"](host, port, family, type, proto, flags)
        if is_closed(known, port):
            known = {"answers": [NOWHERE]}
        # AI_ADDRCONFIG would refuse these addresses on a machine that is offline.
        flags &= ~getattr(socket, "AI_ADDRCONFIG", 0)
        return [
            entry
            for address in answers_for(known, family)
            for entry in real["getaddrinfo"](address, port, family, type, proto, flags)
        ]

    def gethostbyname(name):
        known = find(name)
        return answers_for(known, socket.AF_INET)[0] if known else real["gethostbyname"](name)

    def gethostbyname_ex(name):
        known = find(name)
        if not known:
            return real["gethostbyname_ex"](name)
        return (name, [], answers_for(known, socket.AF_INET))

    def connect(sock, address):
        return real["connect"](sock, moved_for(sock, address))

    def connect_ex(sock, address):
        try:
            address = moved_for(sock, address)
        except ConnectionRefusedError:
            return errno.ECONNREFUSED
        return real["connect_ex"](sock, address)

    def sendto(sock, data, *rest):
        return real["sendto"](sock, data, *(rest[:-1] + (moved_for(sock, rest[-1]),)))

    def bind(sock, address):
        return real["bind"](sock, moved_for(sock, address, is_bind=True))

    real = replace(module, getaddrinfo, gethostbyname, gethostbyname_ex)
    real.update(replace(module.socket, connect, connect_ex, sendto, bind))


def hook_uvloop(module):
    """uvloop resolves and connects in C, without the module `socket`."""

    async def getaddrinfo(loop, host, port, **options):
        if find(host):
            return socket.getaddrinfo(host, port, **options)
        return await real["getaddrinfo"](loop, host, port, **options)

    async def create_connection(loop, protocol_factory, host=None, port=None, **options):
        if find(host) and options.get("ssl") and options.get("server_hostname") is None:
            # TLS checks the certificate against the name.
            options["server_hostname"] = host
        host, port = moved((host, port), "tcp", options.get("family", 0))
        return await real["create_connection"](loop, protocol_factory, host, port, **options)

    async def create_server(loop, protocol_factory, host=None, port=None, **options):
        host, port = moved((host, port), "tcp", options.get("family", 0), is_bind=True)
        return await real["create_server"](loop, protocol_factory, host, port, **options)

    async def create_datagram_endpoint(
        loop, protocol_factory, local_addr=None, remote_addr=None, **options
    ):
        family = options.get("family", 0)
        ends = moved(local_addr, "udp", family, is_bind=True), moved(remote_addr, "udp", family)
        return await real["create_datagram_endpoint"](loop, protocol_factory, *ends, **options)

    async def sock_connect(loop, sock, address):
        return await real["sock_connect"](loop, sock, moved_for(sock, address))

    real = replace(
        module.Loop,
        getaddrinfo,
        create_connection,
        create_server,
        create_datagram_endpoint,
        sock_connect,
    )


LIBRARY_HOOKS = {
    "uvloop": hook_uvloop,
    "gevent.socket": hook_sockets,
    "eventlet.green.socket": hook_sockets,
}


class HookingLoader:
    """Runs a module with its own loader, and then hooks it."""

    def __init__(self, loader):
        self.loader = loader

    def __getattr__(self, name):
        return getattr(self.loader, name)

    def exec_module(self, module):
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        LIBRARY_HOOKS[module.__name__](module)


class HookingFinder:
    """Hooks a library when the program imports it. To import it sooner would slow every Python."""

    def find_spec(self, name, path=None, target=None):
        if name not in LIBRARY_HOOKS:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec:
                # A mere folder of that name has no loader.
                spec.loader = spec.loader and HookingLoader(spec.loader)
                return spec
        return None


def install():
    # Reading the table now keeps the names for a program that outlasts Portside.
    find("")
    hook_sockets(socket)
    sys.meta_path.insert(0, HookingFinder())

"""The tests' servers never meet on one port, however many workers run."""

import socket

import pytest

from tests.support.process import free_port


def test_a_free_port_stays_reserved_while_its_server_is_down():
    address = ("127.0.0.1", free_port())
    for _ in ("first start", "restart"):
        with socket.socket() as stranger, pytest.raises(OSError, match="in use"):
            stranger.bind(address)
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(address)
        socket.create_server(address).close()

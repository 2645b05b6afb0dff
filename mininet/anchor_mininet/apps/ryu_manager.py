"""ryu-manager, for an eventlet newer than Ryu's last release."""

import eventlet.wsgi

if __name__ == "__main__":
    # Ryu imports this name, which eventlet has dropped, and uses it only for WebSockets.
    vars(eventlet.wsgi).setdefault("ALREADY_HANDLED", object())

    from ryu.cmd.manager import main

    main()

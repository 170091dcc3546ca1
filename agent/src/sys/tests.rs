//! What both kinds of `BatchSocket` must do.

macro_rules! socket_tests {
    () => {
        #[test]
        fn receives_in_order_and_replies() {
            let clock = Clock::start();
            let mut socket = BatchSocket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
            let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
            for number in 0..100u8 {
                peer.send_to(&[number], socket.address()).unwrap();
            }
            let mut seen = Vec::new();
            while seen.len() < 100 {
                assert!(crate::sys::wait_for_any(
                    [socket.as_fd()],
                    std::time::Duration::from_secs(60).into()
                ));
                socket.receive().unwrap();
                seen.extend(socket.datagrams().map(|d| (d.bytes[0], d.from)));
            }
            let from = peer.local_addr().unwrap();
            assert_eq!(seen, (0..100).map(|n| (n, from)).collect::<Vec<_>>());
            socket.send(from, b"ok").unwrap();
            socket.send_several(from, b"okok", 2).unwrap();
            for _ in 0..3 {
                assert_eq!(peer.recv_from(&mut [0; 8]).unwrap(), (2, socket.address()));
            }
        }
    };
}
pub(super) use socket_tests;

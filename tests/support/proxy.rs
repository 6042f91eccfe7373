//! A connection between two servers that a test can cut.

use std::{
    io,
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

pub struct Proxy {
    pub port: u16,
    /// `None` while it lets nothing through.
    sockets: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Proxy {
    pub fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let sockets = Arc::new(Mutex::new(Some(Vec::new())));
        let shared = Arc::downgrade(&sockets);
        thread::spawn(move || {
            while let (Ok((near, _)), Some(sockets)) = (listener.accept(), shared.upgrade()) {
                if let Some(sockets) = &mut *sockets.lock().unwrap()
                    && let Ok(far) = TcpStream::connect(("127.0.0.1", target))
                {
                    pipe(&near, &far);
                    pipe(&far, &near);
                    sockets.extend([near, far]);
                }
            }
        });
        Self { port, sockets }
    }

    pub fn cut(&self) {
        let sockets = self.sockets.lock().unwrap().take();
        sockets.iter().flatten().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    pub fn mend(&self) {
        self.sockets.lock().unwrap().get_or_insert_default();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.cut();
    }
}

fn pipe(from: &TcpStream, to: &TcpStream) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let _ = io::copy(&mut from, &mut to);
        to.shutdown(Shutdown::Both)
    });
}

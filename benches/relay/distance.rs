//! Makes a server on loopback seem far away.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::io::ReaderStream;

/// Returns an address that passes connections on to `server`, and holds each answer back for `delay`.
pub async fn far_from(server: String, delay: Duration) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(pass_on(client, TcpStream::connect(&server).await.unwrap(), delay));
        }
    });
    address
}

async fn pass_on(mut client: TcpStream, mut server: TcpStream, delay: Duration) {
    [&client, &server].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
    let ((mut requests, mut to_client), (answers, mut to_server)) =
        (client.split(), server.split());
    let delayed = ReaderStream::new(answers).map_ok(|piece| {
        let due = tokio::time::sleep(delay);
        async {
            due.await;
            Ok(piece)
        }
    });
    let mut delayed = delayed.try_buffered(64).boxed();
    let answering = async {
        while let Some(Ok(piece)) = delayed.next().await {
            drop(to_client.write_all(&piece).await);
        }
    };
    tokio::select! {
        _ = tokio::io::copy(&mut requests, &mut to_server) => {}
        () = answering => {}
    }
}

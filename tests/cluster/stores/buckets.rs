//! Buckets: Azure's emulator, and S3 from an image that has no certificates.

use super::*;

/// `not-a-secret`, in base64.
const KEY: &str = "bm90LWEtc2VjcmV0";

/// Azurite, with the container `saves`. The space's programs are given its address and key.
async fn azurite(space: &mut Space) -> Process {
    let ip = loopback();
    let mut azurite = tool("azurite-blob");
    azurite.env("AZURITE_ACCOUNTS", format!("tests:{KEY}")).current_dir(space.file(""));
    azurite.args(["--blobHost", &ip.to_string(), "--inMemoryPersistence", "--disableTelemetry"]);
    let process = Process::start(azurite.arg("--skipApiVersionCheck"), &space.file("azurite.log"));
    until_listening((ip, 10000)).await;

    let endpoint = format!("http://{ip}:10000/tests");
    let version = "2023-11-03";
    let request = format!("x-ms-version:{version}\n/tests/tests/saves\nrestype:container");
    let text = format!("PUT{}{request}", "\n".repeat(12));
    let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, b"not-a-secret");
    let signature = ring::hmac::sign(&key, text.as_bytes()).as_ref().to_vec();
    let signature = json!(k8s_openapi::ByteString(signature));
    let create = http()
        .put(format!("{endpoint}/saves?restype=container"))
        .header("x-ms-version", version)
        .header("authorization", format!("SharedKey tests:{}", signature.as_str().unwrap()));
    create.send().await.unwrap().error_for_status().unwrap();
    let variables = [
        ("AZURE_STORAGE_ACCOUNT_NAME", "tests"),
        ("AZURE_STORAGE_ACCOUNT_KEY", KEY),
        ("AZURE_STORAGE_ENDPOINT", &endpoint),
        ("AZURE_ALLOW_HTTP", "true"),
    ];
    space.environment.extend(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
    process
}

#[tokio::test]
async fn on_azure_a_session_outlives_its_server_goes_back_in_time_and_is_forgotten() {
    let mut space = Space::new().await;
    let _azurite = azurite(&mut space).await;
    let scene = Scene::new(space, "az://saves/prefix").await;
    let a = scene.host("a", "before-reply").await;
    scene.post("other", "kept").await;
    let _b = scene.host("b", "before-reply").await;
    a.process.signal(Signal::SIGKILL);
    scene.space.delete("servers/a").await;
    scene.until_log("other", &["kept"]).await;
    super::commands::goes_back_and_is_forgotten(&scene).await;
}

#[tokio::test]
async fn on_s3_an_image_needs_no_certificates_and_a_session_goes_back_in_time() {
    let mut space = Space::new().await;
    let s3 = S3::start(&space).await;
    space.environment = s3.environment();
    for name in ["SSL_CERT_FILE", "SSL_CERT_DIR"] {
        space.environment.push((name.to_owned(), space.file("absent").display().to_string()));
    }
    let nobody = format!("https://{}:8333", loopback());
    open(&space, S3::URL, &[("AWS_ENDPOINT", &nobody)]).await.fails_with(&["Connection refused"]);

    let scene = Scene::new(space, S3::URL).await;
    let _a = scene.host("a", "before-reply").await;
    super::commands::goes_back_and_is_forgotten(&scene).await;
}

//! A folder outside the checkout that holds the unpacked crate, and apps beside it.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use crate::support::{Server, soon};

pub const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// The checkout's own, so that dependencies with the same features are not built again.
const PROFILE: &str = r#"
[profile.dev]
debug = "line-tables-only"

[profile.dev.package."*"]
debug = false
"#;

pub struct Outside {
    root: TempDir,
}

impl Outside {
    /// Runs `cargo package` and unpacks what it gives.
    pub fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let outside = Self { root };
        let mut package = outside.cargo(CHECKOUT, "package --frozen --no-verify --allow-dirty");
        output(package.arg("--target-dir").arg(outside.path("")));
        fs::create_dir(outside.path("ackline")).unwrap();
        let mut tar = Command::new("tar");
        tar.arg("-xzf").arg(outside.archive());
        output(
            tar.args(["--strip-components=1", "-C"])
                .arg(outside.path("ackline")),
        );
        outside
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn archive(&self) -> PathBuf {
        let version = env!("CARGO_PKG_VERSION");
        self.path(&format!("package/ackline-{version}.crate"))
    }

    /// The first code block of the packaged README in this language.
    pub fn readme_block(&self, language: &str) -> String {
        let readme = fs::read_to_string(self.path("ackline/README.md")).unwrap();
        let mut blocks = readme.split("```").skip(1).step_by(2);
        let block = blocks.find(|block| block.starts_with(language));
        let block = block.unwrap_or_else(|| panic!("the README has no {language} block"));
        block.split_once('\n').unwrap().1.to_owned()
    }

    /// Writes an app whose manifest goes on with `tables`. Apps share a build folder, so each needs its own name.
    pub fn write_app(&self, name: &str, tables: &str, source: &str) {
        let manifest = format!("[package]\nname = {name:?}\nedition = \"2024\"\n{tables}{PROFILE}");
        fs::create_dir_all(self.path(name).join("src")).unwrap();
        fs::write(self.path(name).join("Cargo.toml"), manifest).unwrap();
        fs::write(self.path(name).join("src/main.rs"), source).unwrap();
    }

    /// Gives an app the versions that we test with, rather than the newest.
    pub fn lock(&self, app: &str) {
        let lock = self.path(app).join("Cargo.lock");
        fs::copy(self.path("ackline/Cargo.lock"), lock).unwrap();
    }

    pub fn cargo(&self, directory: impl AsRef<Path>, arguments: &str) -> Command {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(self.root.path().join(directory));
        cargo.env("CARGO_TARGET_DIR", build_directory());
        cargo.args(arguments.split(' '));
        cargo
    }

    /// Builds an app, runs it on a server of its own, and returns what it printed.
    pub async fn run_app(&self, name: &str) -> String {
        run(&self.build_app(name), &[], &Server::start()).await
    }

    /// Returns the program.
    pub fn build_app(&self, name: &str) -> PathBuf {
        output(&mut self.cargo(name, "build"));
        build_directory().join("debug").join(name)
    }

    /// Runs the README's example with these dependencies.
    pub async fn run_readme(&self, name: &str, dependencies: &str, is_locked: bool) {
        let example = self.readme_block("rust");
        assert!(example.contains("NATS_URL"), "it would miss our server");
        self.write_app(name, dependencies, &example);
        if is_locked {
            self.lock(name);
        }
        assert_eq!(self.run_app(name).await, "shipping tea\n");
    }
}

fn build_directory() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap()
}

/// What a program that is pointed at `server` prints. It must succeed.
pub async fn run(program: &Path, arguments: &[&str], server: &Server) -> String {
    let mut command = tokio::process::Command::new(program);
    command.args(arguments).env("NATS_URL", server.url());
    let ended = soon(command.kill_on_drop(true).output()).await;
    stdout(command.as_std(), ended.unwrap())
}

/// What a command prints. It must succeed.
pub fn output(command: &mut Command) -> String {
    let ended = command.output().unwrap();
    stdout(command, ended)
}

fn stdout(command: &Command, ended: std::process::Output) -> String {
    let [stdout, stderr] =
        [&ended.stdout, &ended.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(ended.status.success(), "{command:?}\n{stdout}{stderr}");
    stdout.into_owned()
}

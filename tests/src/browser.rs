//! Headless Chromium in a host's namespace, driven over the DevTools protocol on a pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use serde_json::{Value, json};

use crate::{Lab, Process, secs, wait_until};

const FLAGS: &str = "--headless --no-sandbox --disable-gpu --no-zygote --no-first-run --no-proxy-server \
    --disable-background-networking --disable-component-update --disable-crash-reporter --disable-dev-shm-usage \
    --disable-features=HttpsUpgrades --hide-scrollbars --remote-debugging-pipe \
    --use-fake-device-for-media-stream --use-fake-ui-for-media-stream";

/// Counts in `tones` those that a page plays.
const COUNT_TONES: &str = "window.tones = 0; const start = OscillatorNode.prototype.start;
    OscillatorNode.prototype.start = function (...at) { tones++; start.apply(this, at); }";

/// The texts in drawings that overlap another. Their boxes are higher than their letters.
const COVERED_LABELS: &str = "(() => {
    const labels = [...document.querySelectorAll('svg text')].map(text => [text.textContent, text.getBoundingClientRect()]);
    const overlap = (a, b) => a != b && a.left + 2 < b.right && b.left + 2 < a.right && a.top + 4 < b.bottom && b.top + 4 < a.bottom;
    return labels.filter(([, a]) => labels.some(([, b]) => overlap(a, b))).map(([text]) => text);
})()";

/// A page that is open, and is not being driven.
pub struct Tab(Option<Value>);

/// A browser, and the page in it that is being driven.
pub struct Browser {
    process: Process,
    input: ChildStdin,
    messages: mpsc::Receiver<Value>,
    session: Option<Value>,
    calls: u64,
    /// Uncaught exceptions, and violations of the content security policy.
    pub faults: Vec<String>,
    /// The texts of the dialogs that opened.
    pub dialogs: Vec<String>,
    /// Whether the next ones are accepted, or cancelled.
    pub accepts_dialogs: bool,
}

impl Browser {
    /// Starts Chromium in the host's namespace, and opens `url`.
    pub fn open(lab: &Lab, host: &str, url: &str) -> Self {
        let script = format!(
            "exec chromium {FLAGS} --user-data-dir=\"$HOME\" about:blank 3<&0 4>&1 </dev/null >/dev/null 2>&1"
        );
        let mut command = Command::new("sh");
        command
            .args(["-c", &script])
            .env("HOME", lab.path(&format!("{host}-browser")))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = lab.namespace(host).spawn(&mut command).unwrap();
        let input = child.stdin.take().unwrap();
        let output = child.stdout.take().unwrap();
        let (sender, messages) = mpsc::channel();
        std::thread::spawn(move || {
            let messages = BufReader::new(output).split(0).map_while(Result::ok);
            messages
                .map(|bytes| serde_json::from_slice(&bytes).unwrap())
                .try_for_each(|message| sender.send(message))
        });
        let mut browser = Self {
            process: Process(child),
            input,
            messages,
            session: None,
            calls: 0,
            faults: Vec::new(),
            dialogs: Vec::new(),
            accepts_dialogs: true,
        };
        browser.open_tab(url);
        browser
    }

    /// Opens `url` in a new tab, and goes on in that. Returns the earlier one.
    pub fn open_tab(&mut self, url: &str) -> Tab {
        let earlier = Tab(self.session.take());
        let target =
            self.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        let attach = json!({ "targetId": target, "flatten": true });
        self.session = Some(self.call("Target.attachToTarget", attach)["sessionId"].take());
        for method in ["Page.enable", "Runtime.enable", "Log.enable"] {
            self.call(method, json!({}));
        }
        self.call(
            "Emulation.setFocusEmulationEnabled",
            json!({ "enabled": true }),
        );
        self.inject(COUNT_TONES);
        self.set_screen(1400, 900, false);
        self.go(url);
        earlier
    }

    /// Goes on in another tab, and leaves this one in its place.
    pub fn switch_tab(&mut self, other: &mut Tab) {
        std::mem::swap(&mut self.session, &mut other.0);
        self.call("Page.bringToFront", json!({}));
    }

    fn send(&mut self, method: &str, params: Value) {
        self.calls += 1;
        let mut message = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            message["sessionId"] = session.clone();
        }
        write!(self.input, "{message}\0").ok();
    }

    /// Calls a method of the DevTools protocol, and returns its result.
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(method, params);
        let id = self.calls;
        loop {
            let mut message = self
                .messages
                .recv_timeout(secs(90))
                .expect("Chromium, from the package chromium, answers");
            match (message["method"].as_str(), &message["params"]) {
                (None, _) if message["id"] == id => return message["result"].take(),
                (Some("Runtime.exceptionThrown"), details) => self.faults.push(details.to_string()),
                (Some("Log.entryAdded"), log) if log["entry"]["source"] == "security" => {
                    self.faults.push(log.to_string())
                }
                (Some("Page.javascriptDialogOpening"), dialog) => {
                    self.dialogs.push(dialog["message"].to_string());
                    let answer = json!({ "accept": self.accepts_dialogs });
                    self.send("Page.handleJavaScriptDialog", answer);
                }
                _ => {}
            }
        }
    }

    /// Navigates to `url`.
    pub fn go(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url }));
    }

    /// Null if the script throws.
    pub fn eval(&mut self, script: &str) -> Value {
        self.call(
            "Runtime.evaluate",
            json!({ "expression": script, "returnByValue": true, "awaitPromise": true }),
        )["result"]["value"]
            .take()
    }

    /// What a reader sees in the elements that match.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let script = format!(
            "[...document.querySelectorAll({})].filter(it => it.checkVisibility()).map(it => it.textContent)",
            json!(selector)
        );
        serde_json::from_value(self.eval(&script)).unwrap_or_default()
    }

    /// Waits until an element that matches shows `text`.
    #[track_caller]
    pub fn await_text(&mut self, selector: &str, text: &str, limit: Duration) {
        wait_until(&format!("{selector} shows {text:?}"), limit, || {
            self.texts(selector)
                .iter()
                .any(|shown| shown.contains(text))
        });
    }

    /// Waits until a script gives `true`.
    #[track_caller]
    pub fn await_true(&mut self, script: &str, limit: Duration) {
        wait_until(script, limit, || self.eval(script) == true);
    }

    /// Loads the page again, and waits until the old one has gone.
    pub fn reload(&mut self) {
        self.eval("window.isOld = true");
        self.call("Page.reload", json!({}));
        self.await_true("!window.isOld", secs(30));
    }

    /// Clicks on an element once it is shown.
    #[track_caller]
    pub fn tap(&mut self, selector: &str) {
        self.await_text(selector, "", secs(20));
        self.click(selector);
    }

    /// Gives a file input the file that a script makes, as a picker would.
    pub fn pick(&mut self, selector: &str, file: &str) {
        let picked = self.eval(&format!(
            "(async () => {{
                const files = new DataTransfer(), picker = document.querySelector({});
                files.items.add(await {file});
                picker.files = files.files;
                return picker.dispatchEvent(new Event('change'));
            }})()",
            json!(selector)
        ));
        assert_eq!(picked, true, "{file}");
    }

    /// Presses and releases one key.
    pub fn press(&mut self, key: &str, code: u8) {
        let text = if key == "Enter" { "\r" } else { "" };
        for kind in ["keyDown", "keyUp"] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text }),
            );
        }
    }

    /// Presses Tab until the element has the focus.
    #[track_caller]
    pub fn tab_to(&mut self, selector: &str) {
        wait_until(&format!("Tab reaches {selector}"), secs(30), || {
            self.eval(&format!(
                "document.activeElement.matches({})",
                json!(selector)
            )) == true
                || {
                    self.press("Tab", 9);
                    false
                }
        });
    }

    /// Types into an element, by keyboard alone.
    #[track_caller]
    pub fn write(&mut self, selector: &str, text: &str) {
        self.tab_to(selector);
        self.call("Input.insertText", json!({ "text": text }));
    }

    /// The same, and presses Enter.
    #[track_caller]
    pub fn enter(&mut self, selector: &str, text: &str) {
        self.write(selector, text);
        self.press("Enter", 13);
    }

    /// Picks from a list by keyboard alone.
    #[track_caller]
    pub fn choose(&mut self, selector: &str, text: &str) {
        self.tab_to(selector);
        self.press("Home", 36);
        wait_until(&format!("{selector} offers {text}"), secs(30), || {
            self.eval("document.activeElement.selectedOptions[0].text") == text || {
                self.press("ArrowDown", 40);
                false
            }
        });
    }

    /// Drags with the mouse, from the middle of an element to a point in another, which is given in
    /// shares of its width and height.
    pub fn drag(&mut self, selector: &str, onto: &str, [x, y]: [f64; 2]) {
        self.eval(&format!(
            "document.querySelector({}).scrollIntoView()",
            json!(onto)
        ));
        let [from, to] = [(selector, [0.5, 0.5]), (onto, [x, y])].map(|(selector, [x, y])| {
            self.eval(&format!(
                "(box => [box.x + {x} * box.width, box.y + {y} * box.height])(document.querySelector({}).getBoundingClientRect())",
                json!(selector)
            ))
        });
        for (kind, at) in [
            ("mousePressed", &from),
            ("mouseMoved", &to),
            ("mouseReleased", &to),
        ] {
            let event = json!({ "type": kind, "x": at[0], "y": at[1], "button": "left", "buttons": 1, "clickCount": 1 });
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    /// Clicks on the middle of an element.
    pub fn click(&mut self, selector: &str) {
        self.drag(selector, selector, [0.5, 0.5]);
    }

    /// Clicks twice on one spot, whatever the first click brings there.
    pub fn double_click(&mut self, selector: &str) {
        let at = self.eval(&format!("(box => [box.x + box.width / 2, box.y + box.height / 2])(document.querySelector({}).getBoundingClientRect())", json!(selector)));
        for count in [1, 2] {
            for kind in ["mousePressed", "mouseReleased"] {
                let event = json!({ "type": kind, "x": at[0], "y": at[1], "button": "left", "clickCount": count });
                self.call("Input.dispatchMouseEvent", event);
            }
        }
    }

    /// Waits until an element that matches and shows `text` is what lies on top at its own middle.
    #[track_caller]
    pub fn await_in_view(&mut self, selector: &str, text: &str, limit: Duration) {
        let script = format!(
"[...document.querySelectorAll({})].filter(it => it.textContent.includes({})).some(it => (box =>
                it.contains(document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2)))(it.getBoundingClientRect()))",
json!(selector), json!(text));
        wait_until(&format!("{text:?} is in view"), limit, || {
            self.eval(&script) == true
        });
    }

    /// Runs `script` in every page that is opened from now on, before the page's own.
    pub fn inject(&mut self, script: &str) {
        self.call(
            "Page.addScriptToEvaluateOnNewDocument",
            json!({ "source": script }),
        );
    }

    /// Sets the viewport's size and colour scheme.
    pub fn set_screen(&mut self, width: u32, height: u32, dark: bool) {
        self.call(
            "Emulation.setDeviceMetricsOverride",
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600 }),
        );
        let scheme =
            json!({ "name": "prefers-color-scheme", "value": if dark { "dark" } else { "light" } });
        self.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [scheme] }),
        );
    }

    /// Leaves a picture of the screen as it is in target/screenshots.
    pub fn photograph(&mut self, name: &str) {
        self.capture(name, json!({}));
    }

    fn capture(&mut self, name: &str, options: Value) {
        let directory = crate::vm::project("target/screenshots");
        std::fs::create_dir_all(&directory).unwrap();
        let picture = self.call("Page.captureScreenshot", options);
        let bytes = data_encoding::BASE64.decode(picture["data"].as_str().unwrap().as_bytes());
        std::fs::write(directory.join(format!("{name}.png")), bytes.unwrap()).unwrap();
    }

    /// Like [`Self::review`], and then goes on at a phone's size.
    #[track_caller]
    pub fn review_phone(&mut self, name: &str) {
        self.review(name);
        self.set_screen(360, 740, false);
    }

    /// Asserts that the page fits a phone, that no label covers another, that every control has a
    /// name for a screen reader, and that nothing has gone wrong in it. Leaves pictures of it in
    /// target/screenshots.
    #[track_caller]
    pub fn review(&mut self, name: &str) {
        for (suffix, width, height, dark) in
            [("phone-dark", 360, 740, true), ("wide", 1400, 900, false)]
        {
            self.set_screen(width, height, dark);
            self.eval(
                "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))",
            );
            assert_eq!(
                self.eval("document.documentElement.scrollWidth"),
                width,
                "{name} is wider than the screen"
            );
            let clipped = "[...document.querySelectorAll('section')].filter(part => part.scrollWidth > part.clientWidth).map(part => part.textContent)";
            assert_eq!(
                self.eval(clipped),
                json!([]),
                "{name} is cut off at {width}"
            );
            assert_eq!(self.eval(COVERED_LABELS), json!([]), "{name} at {width}");
            let clip = json!({ "x": 0, "y": 0, "width": width, "height": self.eval("document.documentElement.scrollHeight"), "scale": 1 });
            self.capture(
                &format!("{name}-{suffix}"),
                json!({ "captureBeyondViewport": true, "clip": clip }),
            );
        }
        let tree = self.call("Accessibility.getFullAXTree", json!({}));
        let roles = ["button", "textbox", "combobox", "link", "image", "region"];
        let controls: Vec<_> = tree["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|node| roles.iter().any(|role| node["role"]["value"] == *role))
            .collect();
        assert!(
            !controls.is_empty() && controls.iter().all(|node| node["name"]["value"] != ""),
            "{controls:?}"
        );
        assert_eq!(self.faults, [""; 0]);
    }
}

impl Drop for Browser {
    /// Killing it would leave its helpers writing into a directory that is being removed.
    fn drop(&mut self) {
        if std::thread::panicking()
            && self
                .process
                .0
                .try_wait()
                .is_ok_and(|status| status.is_none())
        {
            let name = format!("failed-{}", self.process.0.id());
            eprintln!(
                "target/screenshots/{name}.png shows the page, whose faults were {:?}",
                self.faults
            );
            eprintln!(
                "Its title was {}.",
                self.eval("document.title + ' ' + tones")
            );
            self.photograph(&name);
        }
        self.session = None;
        self.send("Browser.close", json!({}));
        while self.messages.recv_timeout(secs(5)).is_ok() {}
        self.process.0.try_wait().ok();
    }
}

import { $, get } from "./words.js";

const titles = { boost: "Boost", limit: "Limit", pause: "Pause", normal: "Lift the schedule of" };

// The token is kept for this origin alone. A browser that stores nothing keeps it until the page is left.
let token = "";
try { token = localStorage.getItem("token") ?? ""; } catch { /* as above */ }
const signed = () => token ? { Authorization: `Bearer ${token}` } : {};

function setToken(next) {
  token = next;
  try { localStorage.setItem("token", token); } catch { /* as above */ }
}

function setState(state) {
  document.body.dataset.controls = state;
}

export async function refreshControls() {
  const state = await get("controls.json", signed());
  setState(state.logged_in ? "in" : state.enabled ? "out" : "off");
  $("#unreadable").textContent = state.problem ?? "";
}

async function post(path, body) {
  const response = await fetch(path, {
    method: "POST", headers: { "Content-Type": "application/json", ...signed() }, body: JSON.stringify(body), signal: AbortSignal.timeout(20000),
  });
  const answer = response.headers.get("Content-Type") === "application/json" ? await response.json() : { message: await response.text() };
  if (response.status === 401) setState("out");
  if (!response.ok) throw new Error(answer.message);
  return answer;
}

let hiding;
function say(text) {
  Object.assign($("#said"), { textContent: text, hidden: false });
  clearTimeout(hiding);
  hiding = setTimeout(() => { $("#said").hidden = true; }, 8000);
}

// ask shows a dialog until send has taken its fields, or it is closed. It resolves to whether they were taken.
function ask(dialog, send) {
  const form = dialog.querySelector("form"), error = dialog.querySelector(".error"), submit = dialog.querySelector("[type=submit]");
  error.textContent = "";
  dialog.querySelector(".cancel").onclick = () => dialog.close();
  dialog.showModal();
  dialog.querySelector("input:enabled")?.select();
  return new Promise(resolve => {
    dialog.onclose = () => dialog.open || resolve(false);
    form.onsubmit = async event => {
      event.preventDefault();
      submit.disabled = true;
      try {
        say((await send(Object.fromEntries(new FormData(form)))).message);
        resolve(true);
        dialog.close();
      } catch (failure) {
        error.textContent = failure.message;
      }
      submit.disabled = false;
    };
  });
}

async function loggedIn() {
  return document.body.dataset.controls === "in" || ask($("#login"), async fields => {
    $("#login form").reset();
    const answer = await post("login", fields);
    setToken(answer.token);
    setState("in");
    return answer;
  });
}

// A field is labelled Mbit/s, so a bare number is that.
const rate = text => /^\s*[\d.,]+\s*$/.test(text) ? `${text.trim()}Mbit` : text.trim();

export async function command(device, action, scheduled) {
  if (!await loggedIn()) return;
  if (action === "normal" && !scheduled) {
    post("device", { device: device.id, action }).then(answer => say(answer.message), failure => say(failure.message));
    return;
  }
  const dialog = $("#command"), length = dialog.querySelector("select");
  dialog.dataset.action = action;
  dialog.querySelector("h2 span").textContent = titles[action];
  dialog.querySelector("h2 bdi").textContent = device.name;
  dialog.querySelector("[name=rate]").disabled = action !== "limit";
  length.lastElementChild.disabled = action === "normal";
  length.value = "1h";
  ask(dialog, fields => post("device", { device: device.id, action, for: fields.for, rate: rate(fields.rate ?? "") }));
}

$("#set-rates").onclick = async () => {
  if (await loggedIn()) ask($("#rates"), fields => post("rates", { download: rate(fields.download), upload: rate(fields.upload) }));
};
$("#log-in").onclick = loggedIn;
$("#log-out").onclick = async () => {
  await post("logout", {}).catch(() => { /* it has ended already */ });
  setToken("");
  setState("out");
};

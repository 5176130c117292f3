// Polls /state and shows it. Whatever comes from there goes into textContent, never into markup.

const POLL_MS = 1000;
// Rates and loads are taken over this many polls.
const WINDOW = 3;
const ACTIVITIES = ["forward", "backward", "transfer"];

const byId = (id) => document.getElementById(id);
const say = (id, text) => (byId(id).textContent = text);
const copy = (template) => byId(template).content.firstElementChild.cloneNode(true);
const brief = (number) => (number == null ? "–" : String(Number(number.toPrecision(3))));
const count = (number) => number.toLocaleString("en");
const time = (seconds) => (seconds < 1 ? `${brief(1000 * seconds)} ms` : `${brief(seconds)} s`);

let recent = [];
let rates = [];

function plot(svg, values, low, high) {
  const height = svg.viewBox.baseVal.height;
  const x = (index) => (100 * index) / Math.max(values.length - 1, 1);
  const y = (value) => height * (1 - (value - low) / (high - low || 1));
  const points = values.map((value, index) => `${x(index)},${y(value)}`).join(" ");
  svg.querySelector("polyline").setAttribute("points", points);
  svg.querySelector("polygon")?.setAttribute("points", `0,${height} ${points} 100,${height}`);
}

function showState(text, good) {
  say("state", text);
  byId("state").classList.toggle("good", good);
}

function showHeader({ status, input, learning }) {
  say("model", status.model);
  say("setting", `on ${input.join(" × ")} · ${learning ?? "inference"}`);
  const running = status.state === "running";
  const doing = !learning || status.diverged ? "answering" : status.paused ? "paused" : "learning";
  showState(running ? doing : status.state.replaceAll("_", " "), running);
  const problems = [
    status.diverged && "Learning has diverged, and has stopped. Lower the rate, and roll back.",
    status.checkpoint_error && `The last checkpoint failed: ${status.checkpoint_error}`,
  ].filter(Boolean);
  say("alert", problems.join(" "));
  byId("alert").hidden = problems.length === 0;
}

function showFigures(now, before) {
  const { status } = now;
  const frames = status.samples_out - before.status.samples_out;
  const seconds = status.uptime_seconds - before.status.uptime_seconds;
  if (seconds > 0) {
    rates = [...rates.slice(-119), frames / seconds];
    say("rate", brief(rates.at(-1)));
    plot(byId("rates"), rates, 0, Math.max(...rates));
    document.title = `${brief(rates.at(-1))} frames/s · PARTIME`;
  }
  if (frames > 0) {
    const [queue, compute] = ["queue_seconds", "compute_seconds"].map((key) => (now[key] - before[key]) / frames);
    say("latency", time(queue + compute));
    say("latency-parts", `queue ${time(queue)}, stages ${time(compute)}`);
  }
  say("loss", brief(status.recent_loss));
  const [baseline, accuracy] = [status.recent_baseline_loss, status.recent_accuracy];
  say("score", baseline != null ? `repeating the last value: ${brief(baseline)}` : accuracy != null ? `accuracy ${brief(100 * accuracy)}%` : "");
  say("learning-rate", status.learning_rate == null ? "" : `learning rate ${status.learning_rate}`);
  say("frames", count(status.samples_out));
  const age = status.checkpoint_age_seconds;
  const checkpoint = age == null ? "" : `, checkpoint ${Math.round(age)} s ago`;
  const learning = now.learning ? `, ${count(status.outliers)} outliers, ${status.rollbacks} rollbacks` : "";
  say("events", `${count(status.samples_dropped)} dropped, ${status.restarts} restarts${learning}${checkpoint}`);
}

function showCurve({ curve, samples_per_point }) {
  const [low, high] = [Math.min(0, ...curve), Math.max(0, ...curve)];
  plot(byId("curve"), curve, low, high);
  const ticks = curve.length ? [high, (low + high) / 2, low] : [];
  byId("ticks").replaceChildren(...ticks.map((tick) => Object.assign(document.createElement("span"), { textContent: brief(tick) })));
  say("span", curve.length ? `${count(curve.length * samples_per_point)} frames` : "no loss yet");
}

function showPanel(figure, { title, picture, bars = [] }) {
  const image = figure.querySelector("img");
  image.hidden = !picture;
  if (picture && image.src !== picture) image.src = picture;
  figure.querySelector("figcaption").textContent = title;
  const longest = Math.max(1, ...bars.map(([, value]) => Math.abs(value)));
  figure.querySelector(".bars").replaceChildren(...bars.map(([index, value]) => {
    const row = copy("bar");
    row.firstElementChild.textContent = index;
    row.querySelector("i").style.width = `${(100 * Math.abs(value)) / longest}%`;
    row.lastElementChild.textContent = brief(value);
    return row;
  }));
}

function showNewest({ recent_sample: newest, forecasts }) {
  [byId("newest").hidden, byId("forecasts").hidden] = [Boolean(forecasts), !forecasts];
  if (forecasts) return (byId("forecasts").querySelector("img").src = forecasts);
  if (!newest) return say("source", "none yet");
  say("source", `frame ${count(newest.sample)}${newest.stream ? ` of ${newest.stream}` : ""}`);
  showPanel(byId("input"), newest.input);
  showPanel(byId("output"), newest.output);
}

function showStages(now, before) {
  const seconds = now.status.uptime_seconds - before.status.uptime_seconds;
  const loads = now.status.stages.map((stage, index) => {
    const since = (key) => stage[key] - before.status.stages[index][key];
    const spent = ACTIVITIES.map((activity) => since(`${activity}_seconds`));
    return { spent, busy: spent.reduce((a, b) => a + b), samples: since("samples") };
  });
  const busiest = Math.max(...loads.map((load) => load.busy));
  byId("stages").replaceChildren(...now.status.stages.map((stage, index) => {
    const [card, { spent, busy, samples }] = [copy("stage"), loads[index]];
    const share = (part) => Math.min(100, (100 * part) / Math.max(seconds, busy, 1e-9));
    card.querySelector("strong").textContent = `Stage ${index}`;
    card.querySelector(".device").textContent = stage.device;
    card.querySelector("mark").hidden = !(busy > 0 && busy === busiest && loads.length > 1);
    card.querySelectorAll(".load i").forEach((bar, part) => (bar.style.width = `${share(spent[part])}%`));
    card.querySelector(".times").textContent = samples > 0 ? `${Math.round(share(busy))}% busy, ${time(busy / samples)} a frame` : "idle";
    const [first, last] = now.stage_ends[index];
    card.querySelector(".layers").textContent = stage.layers > 1 ? `${stage.layers} layers, ${first} to ${last}` : first;
    return card;
  }));
}

function show(state) {
  // Counters start again with the workers, or with the coordinator.
  const continues = (earlier) =>
    earlier.status.uptime_seconds <= state.status.uptime_seconds &&
    earlier.status.stages.length === state.status.stages.length &&
    earlier.status.stages.every((stage, index) => stage.samples <= state.status.stages[index].samples);
  recent = [...recent.slice(-WINDOW).filter(continues), state];
  showHeader(state);
  showFigures(state, recent[0]);
  showCurve(state);
  showNewest(state);
  showStages(state, recent[0]);
}

async function poll() {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch("state", { headers, signal: AbortSignal.timeout(10000) });
  const locked = response.status === 401;
  [byId("login").hidden, byId("board").hidden] = [!locked, locked];
  if (locked) showState(token ? "wrong token" : "locked", false);
  else show(await response.json());
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.replace(/[^!-~]/g, ""));
});

for (;;) {
  if (!document.hidden) await poll().catch(() => showState("not connected", false));
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}

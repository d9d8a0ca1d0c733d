// Names and messages come from the network, so they reach the page only as textContent.
"use strict";

const byId = (id) => document.getElementById(id);
const POLL_MS = 250;
const LEAST_SECONDS = 30;
let shown = null;

// Draw one bar for each second, with the parts of `series` stacked.
function chart(id, state, series) {
  const canvas = byId(id);
  const scale = window.devicePixelRatio || 1;
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [scale * width, scale * height];
  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  const rows = state.seconds.filter((row) => row.time > state.now - 300);
  const span = Math.max(LEAST_SECONDS, state.now - rows[0].time + 1);
  const top = Math.max(1, ...rows.map((row) => series.reduce((sum, [of]) => sum + of(row), 0)));
  const [floor, room, step] = [height - 18, height - 38, width / span];
  for (const row of rows) {
    let base = floor;
    for (const [of, colour] of series) {
      const length = (room * of(row)) / top;
      pen.fillStyle = colour;
      pen.fillRect(width - (state.now - row.time + 1) * step, base - length, 0.85 * step, length);
      base -= length;
    }
  }
  pen.fillStyle = "#a9b1bb";
  pen.font = "12px system-ui, sans-serif";
  pen.fillRect(0, floor, width, 0.5);
  pen.fillText(`up to ${Number(top.toPrecision(3))}`, 6, 14);
  pen.fillText(`${span} s ago`, 6, height - 4);
  pen.fillText("now", width - 30, height - 4);
}

function describe(last) {
  byId("verdict").textContent = last.verdict + (last.final ? "" : ", so far");
  byId("verdict").className = last.verdict;
  byId("source").textContent = last.source;
  const figures = [
    `${last.shape.join(" × ")} pixels`,
    last.pixel_size && `of ${last.pixel_size[0].toPrecision(3)} m`,
    last.explained !== null && `explains ${Math.round(100 * last.explained)}% of withheld readings`,
    `${Math.round(1000 * (last.published - last.received))} ms after its frame`,
    last.timed_out && "timed out",
  ];
  byId("figures").textContent = figures.filter(Boolean).join(" · ");
  byId("phase-panel").hidden = !last.complex;
  byId("findings").replaceChildren(
    ...last.findings.map((finding) => {
      const item = document.createElement("li");
      item.className = finding.kind;
      item.textContent = `${finding.kind}: ${[finding.evidence, finding.remedy].filter(Boolean).join("; ")}`;
      return item;
    }),
  );
}

// The next look waits for the pictures, so that a slow link builds up no backlog.
const loaded = (name, mark) =>
  new Promise((done) => {
    const picture = byId(name);
    picture.onload = picture.onerror = done;
    picture.src = `${name}.png?${mark}`;
  });

async function refresh() {
  try {
    const state = await (await fetch("state")).json();
    const counts = Object.entries(state.counts).map(([name, count]) => `${count} ${name}`);
    byId("counts").textContent = `Frames: ${counts.join(", ")}. Shots waiting: ${state.waiting}.`;
    chart("rate", state, [[(row) => row.images, "#5fc58b"]]);
    chart("delay", state, [[(row) => 1000 * row.delay, "#6fb1ff"]]);
    chart("losses", state, [
      [(row) => row.missed, "#f2c766"],
      [(row) => row.failed, "#ff7b7b"],
      [(row) => row.dropped, "#b79cff"],
    ]);
    if (state.last && state.last.published !== shown) {
      shown = state.last.published;
      describe(state.last);
      const names = ["frame", "modulus", ...(state.last.complex ? ["phase"] : [])];
      await Promise.all(names.map((name) => loaded(name, shown)));
    }
    byId("link").hidden = true;
  } catch {
    byId("link").hidden = false;
  }
  setTimeout(refresh, POLL_MS);
}

refresh();

// Runs in Neuroglancer's page: it opens the link's state, and adds the keys for proofreading.
(() => {
  const START_MS = 600;
  const POLL_MS = 1000;
  const HELP =
    "m, m: merge two points | c, c: split them | u: undo mine | U: undo anyone's\n" +
    "j: reject synapse | t: turn it | p: list partners | K: colour by kind | Esc: clear\n" +
    "q, w: next and last proposal | y: yes | k: no, keep it";
  const FROM_EDITS = { annotations: undefined };
  const MARK_COLOURS = { point: 0x00ffff, reject: 0x808080, turn: 0x80ff00 }; // Blue, green, red.
  const KIND_COLOURS = { axon: 0x009fe6n, dendrite: 0xe9b456n, glia: 0x739e00n, cell_body: 0xa779ccn };
  const OTHER_COLOUR = 0x808080n;

  // Neuroglancer would read the address before it is ready, so that is emptied until then.
  const link = location.hash.slice(2) || sessionStorage.getItem("link");
  history.replaceState(null, "", "#");
  if (link) sessionStorage.setItem("link", link);

  // What this tab has done outlasts a reload.
  const tab = JSON.parse(sessionStorage.getItem("tab") ?? '{"made": [], "position": -1}');
  const rememberTab = () => sessionStorage.setItem("tab", JSON.stringify(tab));

  const panel = document.createElement("div");
  const [words, partnerList, help] = [0, 1, 2].map(() => panel.appendChild(document.createElement("div")));
  let shown = { synapses: [] };
  let pending = null;
  let isByKind = false;
  let requests = Promise.resolve();

  const layer = (name) => viewer.layerManager.getLayerByName(name)?.layer;
  const segments = () => layer("neurons").displayState.segmentationGroupState.value;
  const centreOf = (voxel) => Float32Array.from([...voxel].reverse(), (at) => at + 0.5);

  function say(message) {
    words.textContent = message;
  }

  function drawMarks() {
    const marks = [...(pending?.voxels ?? []).map((voxel) => ["point", voxel]), ...shown.synapses];
    const annotations = layer("marks").localAnnotations;
    annotations.clear();
    marks.forEach(([kind, voxel], number) => {
      const mark = { id: `${number}`, type: 0, point: centreOf(voxel), properties: [MARK_COLOURS[kind]] };
      annotations.add(mark).dispose();
    });
  }

  function select(neurons, only) {
    if (only) segments().selectedSegments.clear();
    segments().selectedSegments.add(neurons.map(BigInt));
    segments().visibleSegments.add(neurons.map(BigInt));
  }

  // The meshes are those of the last analysis, so merged neurons are shown as sets of them.
  function drawAsOne(groups) {
    const { visibleSegments, segmentEquivalences } = segments();
    const visible = [...visibleSegments];
    segmentEquivalences.clear();
    for (const [first, ...others] of groups) {
      for (const other of others) segmentEquivalences.link(BigInt(first), BigInt(other));
    }
    select(visible.map((neuron) => segmentEquivalences.get(neuron)));
  }

  // Follow the table of edits, whichever tab has changed it.
  function follow(answer) {
    if (shown.analysis && answer.analysis !== shown.analysis) return location.reload();
    if (answer.version !== shown.version) {
      const source = layer("neurons").dataSources[0];
      const url = `precomputed://${location.origin}/live/${answer.version}`;
      if (answer.edits || source.spec.url.includes("/live/")) {
        source.spec = { ...source.spec, url, transform: undefined };
      }
      drawAsOne(answer.merged);
    }
    const marksDiffer = JSON.stringify(answer.synapses) !== JSON.stringify(shown.synapses);
    const isFirst = !shown.version;
    shown = answer;
    if (marksDiffer || isFirst) drawMarks();
  }

  function listPartners({ neuron, partners }) {
    partnerList.replaceChildren(
      ...partners.map(({ role, neuron: partner, synapses }) => {
        const entry = document.createElement("button");
        let visits = 0;
        entry.textContent = `${role} ${partner}: ${synapses.length} synapse(s)`;
        entry.style.cssText = "display: block; margin: 2px 0; cursor: pointer";
        entry.onclick = () => {
          const number = visits++ % synapses.length;
          viewer.position.value = centreOf(synapses[number]);
          select([neuron, partner], true);
          say(`Neuron ${neuron} ${role} ${partner}: synapse ${number + 1} of ${synapses.length}.`);
          entry.blur();
        };
        return entry;
      }),
    );
  }

  function show(answer) {
    pending = answer.proposal ? { ...answer.proposal, isProposal: true } : null;
    if (answer.made) tab.made.push(answer.made);
    if (answer.show) select(answer.show);
    if (answer.partners) listPartners(answer);
    if (pending) {
      tab.position = answer.position;
      viewer.position.value = centreOf(pending.voxels[0]);
      select(answer.neurons, true);
    }
    rememberTab();
    drawMarks();
  }

  // One at a time, so that an old answer never overtakes a new one.
  function send(action, voxels = []) {
    const sent = requests.then(async () => {
      const response = await fetch("/edit", {
        method: "POST",
        headers: { "X-Token": localStorage.getItem("token") ?? "" },
        body: JSON.stringify({ action, voxels, position: tab.position }),
      });
      const answer = await response.json();
      const isNews = response.ok && answer.edits !== shown.edits;
      if (response.ok) follow(answer);
      return { answer, isNews, ok: response.ok };
    });
    requests = sent.catch(() => {});
    return sent;
  }

  async function ask(action, voxels) {
    try {
      const { answer, ok } = await send(action, voxels);
      if (ok) show(answer);
      else clear();
      say(answer.message);
      return ok;
    } catch (error) {
      say(`No answer from smartem view (${error.message}). Check the table for your last edit.`);
      return null;
    }
  }

  async function poll() {
    const { answer, isNews } = await send("state").catch(() => ({})); // It may be restarting.
    if (isNews && !pending) say(`The table was changed elsewhere. ${answer.message}`);
    setTimeout(poll, POLL_MS);
  }

  function clear() {
    pending = null;
    drawMarks();
  }

  function pointed() {
    if (!viewer.mouseState.updateUnconditionally()) return null;
    return [...viewer.mouseState.position].slice(0, 3).map(Math.floor).reverse();
  }

  function atPointer(action, count) {
    const voxel = pointed();
    if (!voxel) return say("Put the pointer on the image first.");
    const earlier = pending?.action === action && !pending.isProposal ? pending.voxels : [];
    const voxels = [...earlier, voxel];
    if (voxels.length === count) return ask(action, voxels);
    pending = { action, voxels };
    drawMarks();
    return say(`Now point at the other side of the ${action}, and press the key again.`);
  }

  async function undoOwn() {
    if (!tab.made.length) return say("This tab has made no edit. U undoes the last one of anyone.");
    if ((await ask("retract", tab.made.at(-1))) !== null) tab.made.pop();
    return rememberTab();
  }

  async function decide(agrees) {
    if (!pending?.isProposal) return say("Press q for a proposal first.");
    return (await ask(agrees ? pending.action : "keep", pending.voxels)) && ask("next");
  }

  async function colourByKind() {
    const colours = layer("neurons").displayState.segmentationColorGroupState.value.segmentStatedColors;
    colours.clear();
    isByKind = !isByKind;
    if (!isByKind) return say("Each neuron has its own colour again.");
    const { inline } = await fetch("/precomputed/neurons/properties/info").then((r) => (r.ok ? r.json() : {}));
    const kinds = inline?.properties.find(({ id }) => id === "kind");
    if (!kinds) return say("The table of neurons has no kinds. Run the analysis.");
    // One signal for each neuron would redraw the page as often.
    const colourOf = (row) => KIND_COLOURS[kinds.tags[kinds.values[row][0]]] ?? OTHER_COLOUR;
    inline.ids.forEach((id, row) => colours.set_(BigInt(id), colourOf(row)));
    colours.changed.dispatch(null, true);
    return say("Axons are orange, dendrites blue, glia green, cell bodies pink, and the rest grey.");
  }

  const KEYS = {
    K: colourByKind,
    m: () => atPointer("merge", 2),
    c: () => atPointer("split", 2),
    j: () => atPointer("reject", 1),
    t: () => atPointer("turn", 1),
    p: () => atPointer("partners", 1),
    u: undoOwn,
    U: () => ask("undo"),
    q: () => ask("next"),
    w: () => ask("back"),
    y: () => decide(true),
    k: () => decide(false),
  };

  function onKey(event) {
    const isTyping = event.target.closest("input, textarea, select, [contenteditable=true]");
    if (isTyping || event.repeat || event.ctrlKey || event.altKey || event.metaKey) return;
    if (event.key === "Escape") {
      clear();
      partnerList.replaceChildren();
    }
    if (!Object.hasOwn(KEYS, event.key)) return;
    event.preventDefault();
    event.stopImmediatePropagation();
    KEYS[event.key]();
  }

  // The address always shows the present view, without the token, so it can be kept as a link.
  function keepAddress() {
    // A colour for every neuron would not fit into an address.
    const kept = (key, v) => (key === "segmentColors" && isByKind ? undefined : typeof v === "bigint" ? `${v}` : v);
    const state = JSON.stringify(viewer.state.toJSON(), kept);
    const text = encodeURIComponent(state);
    if (text === sessionStorage.getItem("link") && location.hash.length > 2) return;
    sessionStorage.setItem("link", text);
    history.replaceState(null, "", `#!${text}`);
  }

  // The sources are today's, even if the link was made under another address or analysis.
  function withSources(state, first) {
    const sources = new Map(first.layers.map(({ name, source }) => [name, source]));
    const isOurs = (each) => /\/(volumes|precomputed|live)\//.test(JSON.stringify(each.source));
    const layers = (state.layers ?? first.layers)
      .filter((each) => sources.has(each.name) || !isOurs(each))
      .map((each) => (sources.has(each.name) ? { ...each, ...FROM_EDITS, source: sources.get(each.name) } : each));
    return { ...(state.layers ? {} : first), ...state, layers };
  }

  async function start() {
    const { token, ...linked } = JSON.parse(decodeURIComponent(link ?? "{}"));
    if (token) localStorage.setItem("token", token);
    const first = await fetch("/first-view").then((response) => (response.ok ? response.json() : null));
    viewer.state.restoreState(first ? withSources(linked, first) : linked);
    setInterval(keepAddress, POLL_MS / 2);
    addEventListener("hashchange", () => location.reload());
    if (!layer("neurons") || !layer("marks")) return;
    panel.id = "smartem";
    panel.style.cssText =
      "position: fixed; left: 8px; bottom: 36px; z-index: 99; padding: 6px 10px; color: #fff; " +
      "background: #000c; font: 13px/1.5 sans-serif; white-space: pre-wrap; pointer-events: none";
    partnerList.style.cssText = "max-height: 40vh; width: fit-content; overflow-y: auto; pointer-events: auto";
    help.textContent = HELP;
    document.body.append(panel);
    addEventListener("keydown", onKey, true);
    while (!layer("marks").localAnnotations) await new Promise((done) => setTimeout(done, 50));
    await ask("state");
    poll();
  }

  // If starting up and restoring an annotation layer together take over 0.4 s, the viewer drops a
  // layer. So it gets the link's state once it has started.
  addEventListener("load", () => setTimeout(start, START_MS));
})();

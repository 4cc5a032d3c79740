// Runs in Neuroglancer's page: it opens the link's state, and adds the keys for proofreading.
(() => {
  const START_MS = 600;
  const HELP =
    "m, m: merge two points | c, c: split them | u: undo | j: reject synapse | t: turn it\n" +
    "q, w: next and last proposal | y: yes | k: no, keep it | Esc: clear the marks";
  const MARK_COLOURS = { point: 0x00ffff, reject: 0x808080, turn: 0x80ff00 }; // Blue, green, red.

  // The viewer empties the address, so a reload finds the link here.
  const link = location.hash.slice(2) || sessionStorage.getItem("smartem") || "{}";
  sessionStorage.setItem("smartem", link);
  const { token, ...state } = JSON.parse(decodeURIComponent(link));
  history.replaceState(null, "", "#");

  const panel = document.createElement("div");
  let version = 0;
  let synapses = [];
  let pending = null;

  const layer = (name) => viewer.layerManager.getLayerByName(name)?.layer;

  function say(message) {
    panel.textContent = `${message}\n${HELP}`;
  }

  function drawMarks() {
    const marks = [...(pending?.voxels ?? []).map((voxel) => ["point", voxel]), ...synapses];
    const annotations = layer("marks").localAnnotations;
    annotations.clear();
    marks.forEach(([kind, voxel], number) => {
      const point = Float32Array.from([...voxel].reverse(), (at) => at + 0.5);
      annotations.add({ id: `${number}`, type: 0, point, properties: [MARK_COLOURS[kind]] }).dispose();
    });
  }

  function show(answer) {
    const neurons = layer("neurons");
    const segments = neurons.displayState.segmentationGroupState.value;
    if (answer.version !== version) {
      version = answer.version;
      const source = neurons.dataSources[0];
      const url = `precomputed://${location.origin}/live/${version}`;
      source.spec = { ...source.spec, url, transform: undefined };
      segments.localGraph.restoreState(answer.merged);
    }
    synapses = answer.synapses;
    pending = answer.proposal ? { ...answer.proposal, isProposal: true } : null;
    if (pending) {
      viewer.position.value = Float32Array.from([...pending.voxels[0]].reverse(), (at) => at + 0.5);
      segments.selectedSegments.clear();
      segments.selectedSegments.add(answer.neurons.map(BigInt));
      segments.visibleSegments.add(answer.neurons.map(BigInt));
    }
    drawMarks();
  }

  async function ask(action, voxels = []) {
    try {
      const response = await fetch("/edit", {
        method: "POST",
        headers: { "X-Token": token },
        body: JSON.stringify({ action, voxels }),
      });
      const answer = await response.json();
      if (response.ok) show(answer);
      else clear();
      say(answer.message);
      return response.ok;
    } catch (error) {
      say(`No answer from smartem view (${error.message}). Check the table for your last edit.`);
      return false;
    }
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

  async function decide(agrees) {
    if (!pending?.isProposal) return say("Press q for a proposal first.");
    return (await ask(agrees ? pending.action : "keep", pending.voxels)) && ask("next");
  }

  const KEYS = {
    m: () => atPointer("merge", 2),
    c: () => atPointer("split", 2),
    j: () => atPointer("reject", 1),
    t: () => atPointer("turn", 1),
    u: () => ask("undo"),
    q: () => ask("next"),
    w: () => ask("back"),
    y: () => decide(true),
    k: () => decide(false),
  };

  function onKey(event) {
    const isTyping = event.target.closest("input, textarea, select, [contenteditable=true]");
    if (isTyping || event.repeat || event.ctrlKey || event.altKey || event.metaKey) return;
    if (event.key === "Escape") clear();
    if (!Object.hasOwn(KEYS, event.key)) return;
    event.preventDefault();
    event.stopImmediatePropagation();
    KEYS[event.key]();
  }

  function start() {
    viewer.state.restoreState(state);
    if (!token || !layer("neurons")) return;
    panel.id = "smartem";
    panel.style.cssText =
      "position: fixed; left: 8px; bottom: 36px; z-index: 99; padding: 6px 10px; color: #fff; " +
      "background: #000c; font: 13px/1.5 sans-serif; white-space: pre-wrap; pointer-events: none";
    document.body.append(panel);
    addEventListener("keydown", onKey, true);
    const whenReady = () => (layer("marks").localAnnotations ? ask("state") : setTimeout(whenReady, 50));
    whenReady();
  }

  // If starting up and restoring an annotation layer together take over 0.4 s, the viewer drops a
  // layer. So it gets the link's state once it has started.
  addEventListener("load", () => setTimeout(start, START_MS));
})();

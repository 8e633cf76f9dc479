// |Ŷ| on a logarithmic scale, in colours that also run from dark to light.

import { useEffect, useMemo, useRef, useState } from "preact/hooks";
import { figures } from "./format.js";
import { Panel, html, useSize } from "./parts.js";

const DECADES = 3;
const RAMP = [
  [16, 27, 43],
  [29, 62, 112],
  [22, 126, 150],
  [60, 196, 160],
  [240, 240, 150],
];
const LEAST_LABEL_PITCH = 11;
const LABEL_SPACE = 34;
const SCALE_SPACE = 70;

function colour(share) {
  const position = Math.min(1, Math.max(0, share)) * (RAMP.length - 1);
  const low = Math.min(RAMP.length - 2, Math.floor(position));
  return RAMP[low].map((part, place) => part + (position - low) * (RAMP[low + 1][place] - part));
}

export function HeatMap({ admittance }) {
  const [frame, size] = useSize();
  const canvas = useRef();
  const [cell, point] = useState(null);
  const nodes = admittance?.nodes ?? [];
  const sizes = useMemo(
    () => admittance?.g.flatMap((row, a) => row.map((g, b) => Math.hypot(g, admittance.b[a][b]))) ?? [],
    [admittance],
  );
  const largest = useMemo(() => sizes.reduce((a, b) => Math.max(a, b), 0), [sizes]);

  useEffect(() => {
    if (!nodes.length) return;
    const image = new ImageData(nodes.length, nodes.length);
    sizes.forEach((value, place) =>
      image.data.set([...colour(value ? 1 + Math.log10(value / largest) / DECADES : 0), 255], 4 * place),
    );
    canvas.current.getContext("2d").putImageData(image, 0, 0);
  }, [sizes]);

  const side = Math.max(0, Math.min(size.width - LABEL_SPACE - SCALE_SPACE, size.height));
  const stride = Math.ceil((LEAST_LABEL_PITCH * nodes.length) / (side || 1));
  const hover = ({ offsetX, offsetY }) =>
    point(
      [offsetY, offsetX].map((offset) =>
        Math.max(0, Math.min(nodes.length - 1, Math.floor((offset / side) * nodes.length))),
      ),
    );
  const note = cell
    ? `${nodes[cell[0]]}, ${nodes[cell[1]]}: ${figures(sizes[cell[0] * nodes.length + cell[1]])} pu`
    : "|Ŷ|, per unit";
  return html`
    <${Panel} name="heatmap" title="Admittance" note=${note}>
      <div class="plot" ref=${frame}>
        <div class="nodes" style=${{ height: `${side}px`, width: `${LABEL_SPACE}px` }}>
          ${nodes.map((node, place) => place % stride === 0 && html`<span title=${node} style=${{ top: `${((place + 0.5) / nodes.length) * side}px` }}>${node}</span>`)}
        </div>
        <canvas
          ref=${canvas}
          width=${nodes.length}
          height=${nodes.length}
          style=${{ width: `${side}px`, height: `${side}px` }}
          role="img"
          aria-label="Heat map of the admittance matrix"
          onPointerMove=${hover}
          onPointerLeave=${() => point(null)}
        ></canvas>
        <div
          class="scale"
          style=${{ height: `${side}px`, borderImageSource: `linear-gradient(to top, ${RAMP.map((stop) => `rgb(${stop})`)})` }}
        >
          ${largest > 0 && Array.from({ length: DECADES + 1 }, (_, decade) => html`<span>${figures(largest / 10 ** decade, 2)}</span>`)}
        </div>
      </div>
    <//>
  `;
}

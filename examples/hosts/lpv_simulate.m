function y = lpv_simulate(m, u, p)
% Simulate a model from `lpvc export model.json --to mat`, in MATLAB or Octave.
%
%     y = lpv_simulate(load('model.mat'), u, p)
%
% u, p and y have one row for each sample.
x = zeros(size(m.A, 1), 1);
y = zeros(size(u, 1), size(m.C, 1));
for t = 1:size(u, 1)
    mu = [1, p(t, :)];
    if isfield(m, 'polynomials')
        [low, high] = deal(m.polynomials.p_range(:, 1), m.polynomials.p_range(:, 2));
        z = 2 * (min(max(p(t, :)', low), high) - low) ./ (high - low) - 1;
        P = [ones(size(z)), z];
        for k = 2:max(m.polynomials.degrees(:))
            P(:, k + 1) = ((2 * k - 1) * z .* P(:, k) - (k - 1) * P(:, k - 1)) / k;
        end
        mu = 1;
        for j = 1:numel(z)
            mu = mu .* P(j, [0; m.polynomials.degrees(:, j)] + 1);
        end
    end
    if isfield(m, 'scheduling_map')
        g = m.scheduling_map;
        signals = tanh(g.W2 * tanh(g.W1 * [x; u(t, :)'; p(t, :)'] + g.b1) + g.b2);
        mu = [mu(1:size(m.C, 3) - numel(signals)), signals'];
    end
    for s = 1:numel(mu)
        y(t, :) = y(t, :) + mu(s) * (m.C(:, :, s) * x + m.D(:, :, s) * u(t, :)' + m.output_offset(:, s))';
    end
    for k = 1:numel(m.self_scheduling)
        f = m.self_scheduling{k};
        pieces = size(f.coefficients, 1);
        z = min(max((y(t, f.output) - f.lower) * pieces / (f.upper - f.lower), 0), pieces);
        piece = min(floor(z), pieces - 1);
        mu(end + 1) = polyval(fliplr(f.coefficients(piece + 1, :)), z - piece);
    end
    next = zeros(size(x));
    for s = 1:numel(mu)
        next = next + mu(s) * (m.A(:, :, s) * x + m.B(:, :, s) * u(t, :)' + m.state_offset(:, s));
    end
    x = next;
end
end

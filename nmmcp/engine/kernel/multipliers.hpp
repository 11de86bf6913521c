// Lagrangian multipliers: the best mixed strategy in a small matrix game, by the simplex method.
#pragma once

#include <algorithm>
#include <vector>

#include "query.hpp"

namespace nmmcp {

// The weights over `columns` that sum to 1 and make the least weighted row as great as can be.
// They only steer a search, so an imprecise result costs time and never an answer.
inline Costs compute_multipliers(const std::vector<Costs> &rows, const std::vector<int> &columns) {
    double min_payoff = 0, max_payoff = 0;
    for (const Costs &row : rows)
        for (int column : columns) {
            min_payoff = std::min(min_payoff, row[column]);
            max_payoff = std::max(max_payoff, row[column]);
        }
    // With the payoffs scaled to [1, 2], the weights are the duals of: max sum(y), payoffs' * y <= 1.
    const size_t height = columns.size(), width = rows.size() + height + 1;
    std::vector<std::vector<double>> tableau(height + 1, std::vector<double>(width));
    std::vector<double> &reduced_costs = tableau[height];
    std::fill_n(reduced_costs.begin(), rows.size(), -1.0);
    for (size_t i = 0; i < height; ++i) {
        for (size_t j = 0; j < rows.size(); ++j)
            tableau[i][j] =
                1 + (max_payoff > min_payoff ? (rows[j][columns[i]] - min_payoff) / (max_payoff - min_payoff) : 0);
        tableau[i][rows.size() + i] = tableau[i].back() = 1;
    }
    for (size_t step = 0; step < 4 * width; ++step) {
        const size_t entering =
            std::min_element(reduced_costs.begin(), reduced_costs.end() - 1) - reduced_costs.begin();
        auto get_ratio = [&](size_t i) {
            return tableau[i][entering] > 1e-11 ? tableau[i].back() / tableau[i][entering] : UNBOUNDED;
        };
        size_t leaving = 0;
        for (size_t i = 1; i < height; ++i) leaving = get_ratio(i) < get_ratio(leaving) ? i : leaving;
        if (reduced_costs[entering] > -1e-11 || get_ratio(leaving) == UNBOUNDED) break;
        const double pivot = tableau[leaving][entering];
        for (double &cell : tableau[leaving]) cell /= pivot;
        for (size_t i = 0; i <= height; ++i) {
            const double factor = i == leaving ? 0 : tableau[i][entering];
            for (size_t j = 0; j < width; ++j) tableau[i][j] -= factor * tableau[leaving][j];
        }
    }
    Costs weights{};
    for (size_t i = 0; i < height; ++i)
        if (reduced_costs[rows.size() + i] > 1e-9)
            weights[columns[i]] = reduced_costs[rows.size() + i] / reduced_costs.back();
    return weights;
}

}  // namespace nmmcp
